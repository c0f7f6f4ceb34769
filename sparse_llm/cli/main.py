"""`sparse-llm COMMAND`. Imports only the command that is asked for, so that help comes at once."""

import importlib
import os
import sys
from collections.abc import Sequence

from sparse_llm import __version__
from sparse_llm.cli.arguments import command_parser
from sparse_llm.cli.failure import fail
from sparse_llm.errors import SparseLlmError
from sparse_llm.plugins import import_plugins

# Each is a module of this package with a `main(argv)`.
COMMANDS = {
    "train": "pretrain a model, or resume a run",
    "evaluate": "score a checkpoint on lm-eval tasks",
    "generate": "stream text from a model",
    "export": "write a model as safetensors, or as GGUF for llama.cpp",
    "analyze": "study a model's sparsity by layer, token and position",
    "report": "turn a run or a sweep into a table, figures and a page",
    "bench": "time the kernels beside dense PyTorch",
    "kernels": "build the kernels ahead of time, or check them on this machine",
    "doctor": "try everything once on this machine, and write a file for a bug report",
}

_EXAMPLES = """\
examples:
  sparse-llm train
  sparse-llm train recipe=small data=local data.files=my-texts/
  torchrun --nproc-per-node 8 -m sparse_llm train recipe=1.5b

`sparse-llm COMMAND --help` describes a command."""


def main(argv: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if argv is None else argv)
    commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items())
    description = f"Pretrain language models with sparse MLP activations.\n\ncommands:\n{commands}"
    parser = command_parser("", description, _EXAMPLES)
    parser.add_argument("--version", action="version", version=f"sparse-llm {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="one of the commands above")
    command = parser.parse_args(arguments[:1] or ["--help"]).command
    try:
        if not {"-h", "--help"} & set(arguments):
            import_plugins()
        importlib.import_module(f"sparse_llm.cli.{command}").main(arguments[1:])
    except SparseLlmError as error:
        fail(error)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except BrokenPipeError:  # the reader, such as `head`, has left
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
