"""The commands' argument parser."""

import argparse


def command_parser(command: str, description: str, examples: str) -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    return argparse.ArgumentParser(f"sparse-llm {command}".strip(), None, description, examples, formatter_class=layout)
