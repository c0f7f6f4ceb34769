"""`sparse-llm analyze`."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sparse_llm.cli.failure import fail

if TYPE_CHECKING:
    from sparse_llm.analysis.record import Analysis
    from sparse_llm.loading import Location

_EXAMPLES = """\
examples:
  sparse-llm analyze runs/my-run                            on the run's held-out text
  sparse-llm analyze runs/my-run --text my-texts/ --tokens 1048576
  sparse-llm analyze runs/my-run/checkpoints/step-500 --output step-500.json
  sparse-llm analyze OWNER/MODEL --text sample.jsonl        a ReLU model on the hub"""

# By device type. The paper studies 2**20 tokens.
_TOKENS = {"cpu": 2**16, "cuda": 2**20}
_BATCH_TOKENS = {"cpu": 2**11, "cuda": 2**14}
_LONGEST_DEFAULT_SEQUENCE = 2048


def positive(text: str) -> int:
    if not text.replace("_", "").isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="sparse-llm analyze",
        description="Study a ReLU model's sparsity and speed by layer, by token and by position.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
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

    from sparse_llm.analysis.printable import printable
    from sparse_llm.analysis.record import FILE_NAME, AnalysisError, write_analysis
    from sparse_llm.analysis.tables import describe

    # A run's analysis.json is about its newest weights, so a step that is named outright does not replace it.
    folder = Path(arguments.model).expanduser()
    run = folder.resolve().parent if folder.resolve().name == "model" and not _is_run(folder) else folder
    output = arguments.output or (run / FILE_NAME if _is_run(run) else None)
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


def _is_run(folder: Path) -> bool:
    return (folder / "run.json").exists()


def analyze(arguments: argparse.Namespace) -> "Analysis":
    """Raises `AnalysisError` for all that a user can mend."""
    import torch

    from sparse_llm.analysis.record import AnalysisError
    from sparse_llm.data import DataError
    from sparse_llm.model.config import ModelError
    from sparse_llm.ops import KernelError

    try:
        return _analyze(arguments)
    except DataError as error:
        message = str(error).replace("data.files", "--text").replace("data.text_column", "--text-column")
        raise AnalysisError(message) from error
    except (ModelError, KernelError) as error:
        raise AnalysisError(str(error)) from error
    except torch.OutOfMemoryError as error:
        raise AnalysisError("The device is out of memory; lower --batch-size or --seq-len.") from error


def _analyze(arguments: argparse.Namespace) -> "Analysis":
    import torch

    from sparse_llm.analysis.printable import printable
    from sparse_llm.analysis.record import AnalysisError
    from sparse_llm.analysis.study import study
    from sparse_llm.loading import load, locate
    from sparse_llm.model.swap import use_kernels
    from sparse_llm.ops import KernelError
    from sparse_llm.storage.checkpoint_format import STATE
    from sparse_llm.storage.pretrained import choose_device

    device = choose_device(arguments.device or {"cpu": "cpu", "cuda": "cuda"}.get(arguments.backend))
    kind = "cuda" if device.type == "cuda" else "cpu"
    found = locate(arguments.model, weights=False)
    tokenizer, ids = _read_text(arguments, found, arguments.tokens or _TOKENS[kind])

    dtype = {"bf16": torch.bfloat16, "fp32": torch.float32}.get(arguments.dtype)
    # By its own path, since a run that is still training may save a newer step meanwhile.
    model = load(found.weights if found.run else arguments.model, "dense", device=device, dtype=dtype)
    step = json.loads((found.weights / STATE).read_bytes())["step"] if found.is_checkpoint else None
    try:
        use_kernels(model, "dense")
    except KernelError as error:
        raise AnalysisError(f"{error}. Only a Llama-style ReLU model can be analyzed; name one.") from error
    use_kernels(model, arguments.backend)  # apart, since this fails for the machine's reasons and not the model's

    longest = getattr(model.config, "max_position_embeddings", _LONGEST_DEFAULT_SEQUENCE)
    seq_len = arguments.seq_len or (longest if found.run else min(longest, _LONGEST_DEFAULT_SEQUENCE))
    if seq_len > longest:
        raise AnalysisError(f"--seq-len {seq_len} is more than the model was trained on; use at most {longest}.")
    return study(
        model,
        tokenizer,
        ids,
        seq_len=seq_len,
        batch_size=arguments.batch_size or max(1, _BATCH_TOKENS[kind] // seq_len),
        backend=arguments.backend,
        min_count=arguments.min_count,
        top=arguments.top,
        model_name=printable(arguments.model),
        text_name=printable(", ".join(arguments.text or ["the run's held-out text"])),
        step=step,
    )


def _read_text(arguments: argparse.Namespace, found: "Location", limit: int) -> tuple[object, list[int]]:
    from sparse_llm.analysis.record import AnalysisError
    from sparse_llm.analysis.text import pack
    from sparse_llm.data import read_documents
    from sparse_llm.data.formats.read_arrow import parquet_documents
    from sparse_llm.data.manifest import VALIDATION
    from sparse_llm.loading import load_tokenizer

    if arguments.text:
        documents = read_documents(arguments.text, arguments.text_column)
    elif found.run and (held_out := found.run.data / VALIDATION).exists():
        documents = parquet_documents(str(held_out), str(held_out), "text")
    else:
        raise AnalysisError(f"{arguments.model} has no held-out text of its own; name some with --text FILES.")
    tokenizer = load_tokenizer(arguments.model)
    if not (ids := pack(documents, tokenizer, limit)):
        raise AnalysisError("The files hold no text; name others with --text FILES.")
    return tokenizer, ids
