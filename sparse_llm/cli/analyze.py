"""`sparse-llm analyze`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from sparse_llm.cli.arguments import command_parser
from sparse_llm.cli.failure import fail

_EXAMPLES = """\
examples:
  sparse-llm analyze runs/my-run                            on the run's held-out text
  sparse-llm analyze runs/my-run --text my-texts/ --tokens 1048576
  sparse-llm analyze runs/my-run/checkpoints/step-500 --output step-500.json
  sparse-llm analyze OWNER/MODEL --text sample.jsonl        a ReLU model on the hub"""


def positive(text: str) -> int:
    if not text.replace("_", "").isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    description = "Study a model's sparsity and speed by layer, by token and by position."
    parser = command_parser("analyze", description, _EXAMPLES)
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run, one of its checkpoints, a model's folder or a hub id")
    add("--text", nargs="+", action="extend", metavar="FILES", help="files, folders, globs or URLs; default: held out")
    add("--text-column", default="text", metavar="NAME", help="in JSON, CSV and Parquet; default: text")
    add("--tokens", type=positive, metavar="N", help="at most this many; default: 1048576 on a GPU, 65536 on a CPU")
    add("--seq-len", type=positive, metavar="N", help="default: the run's, or another model's up to 2048")
    add("--batch-size", type=positive, metavar="N", help="sequences run, and timed, at once")
    add("--min-count", type=positive, metavar="N", help="rank tokens seen this often; default: 1 in 16384, at least 8")
    add("--top", type=positive, default=10, metavar="N", help="tokens listed at each end; default: 10")
    add("--backend", choices=["auto", "dense", "cpu", "cuda"], default="auto", help="dense measures no speed")
    add("--device", help="cpu, cuda or cuda:N; default: the GPU if there is one")
    add("--dtype", choices=["auto", "bf16", "fp32"], default="auto", help="auto is bf16 where that is fast")
    add("--output", type=Path, metavar="FILE", help="where to store the result; default for a run: its analysis.json")
    arguments = parser.parse_args(argv)
    if arguments.output and arguments.output.is_dir():
        parser.error(f"--output {arguments.output} is a folder; name a file, such as analysis.json in it")
    return arguments


def main(argv: Sequence[str]) -> None:
    arguments = parse(argv)

    from sparse_llm.analysis.job import analyze
    from sparse_llm.analysis.printable import printable
    from sparse_llm.analysis.record import AnalysisError, write_analysis
    from sparse_llm.analysis.tables import describe
    from sparse_llm.storage.run_folder import RunFolder

    # A run's analysis.json is about its newest weights, so a step that is named outright does not replace it.
    run = RunFolder(arguments.model)
    if not run.exists() and (above := RunFolder(run.path.resolve().parent)).model == run.path.resolve():
        run = above
    output = arguments.output or (run.analysis if run.exists() else None)
    try:
        analysis = analyze(arguments)
        if arguments.tokens and analysis.tokens < arguments.tokens:
            print(f"The text has only {analysis.tokens:,} tokens.", file=sys.stderr)
        try:
            if output:
                write_analysis(analysis, output)
        finally:  # a failure to store loses nothing, and nor does a reader that leaves early
            print(describe(analysis))
    except AnalysisError as error:
        fail(printable(error))
    print(f"\nStored in {printable(output)}" if output else "\nAdd --output FILE to store this.")
