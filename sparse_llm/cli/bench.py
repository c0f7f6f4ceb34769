"""`sparse-llm bench`."""

import argparse
import contextlib
import itertools
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparse_llm import __version__
from sparse_llm.cli.arguments import command_parser
from sparse_llm.cli.failure import fail

if TYPE_CHECKING:
    import torch

    from sparse_llm.bench.suites import Suites

SUITES = {
    "kernel": "each kernel alone",
    "block": "one MLP: forward, forward and backward, 1 and 16 tokens, non-gated (the default)",
    "relu2": "a non-gated squared-ReLU MLP: forward, and forward and backward",
    "grouped": "an MLP with a shared gate against a SwiGLU of about the same loss",
    "density": "`auto` and the kernels against dense, from 0.1 to 100% active",
    "scaling": "time and memory at ten times the tokens",
    "model": "a whole model, forward",
    "train": "a whole model, forward and backward, and separately its optimiser step",
    "generate": "prefill and decoding, also on int8 and int4 weights, against stock transformers and llama.cpp",
}
_EXAMPLES = """\
examples:
  sparse-llm bench
  sparse-llm bench model train generate --recipe 1.5b --tokens 16384
  sparse-llm bench block model --checkpoint runs/my-run --text my-texts/"""


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    suites = "\n".join(f"  {name:<10}{purpose}" for name, purpose in SUITES.items())
    description = f"Benchmarks the kernels against eager and compiled dense PyTorch.\n\nsuites:\n{suites}"
    parser = command_parser("bench", description, _EXAMPLES)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="any of the suites above")
    parser.add_argument("--recipe", default="0.5b", help="model shape, with random weights (default: 0.5b)")
    parser.add_argument(
        "--gate-group", type=int, metavar="G", help="neurons that share a gate row (default: --recipe's)"
    )
    parser.add_argument("--active", type=float, help="fraction of active neurons (default: 29/5632, or 1/8 in groups)")
    parser.add_argument("--checkpoint", help="a trained model to use in place of --recipe and --active")
    parser.add_argument("--text", nargs="+", metavar="FILE", help="real text for --checkpoint")
    parser.add_argument("--tokens", type=int, default=2048, help="tokens in a batch (default: 2048)")
    parser.add_argument("--device", choices=["cpu", "cuda"], help="default: cuda if there is a GPU")
    parser.add_argument("--dtype", choices=["bf16", "fp32"], help="default: bf16 where the hardware has it")
    parser.add_argument("--rounds", type=int, default=5, help="timing rounds per implementation (default: 5)")
    parser.add_argument("--no-compile", action="store_true", help="leave out the torch.compile baseline")
    parser.add_argument("--keep", action="store_true", help="save `density`'s break-even density for `auto` to use")
    parser.add_argument("--out", type=Path, help="folder for bench.csv and bench.png (default: a new runs/bench-N)")
    arguments = parser.parse_args(argv)
    arguments.suites = arguments.suites or ["block"]
    for suite in arguments.suites:
        if suite not in SUITES:
            fail(f"There is no suite {suite!r}; use {', '.join(SUITES)}.")
        if arguments.checkpoint and suite in ("grouped", "density", "scaling"):
            fail(f"The {suite} suite sets its own inputs; run it without --checkpoint.")
    if arguments.keep and "density" not in arguments.suites:
        fail("--keep saves the density suite's result; run `sparse-llm bench density --keep`.")
    if min(arguments.tokens, arguments.rounds) < 1 or not (arguments.active is None or 0 < arguments.active <= 1):
        fail("--tokens and --rounds must be at least 1, and --active a fraction above 0 and up to 1, such as 0.01.")
    if arguments.checkpoint and arguments.gate_group is not None:
        fail("--gate-group is for random weights; a checkpoint has its own groups, so leave it out.")
    if bool(arguments.checkpoint) != bool(arguments.text):
        fail("--checkpoint and --text go together: a trained model is sparse only on real text.")
    return arguments


def main(argv: Sequence[str]) -> None:
    arguments = _parse(argv)
    try:
        _run(arguments)
    except OSError as error:
        fail(error)


def _run(arguments: argparse.Namespace) -> None:
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # torch's profiler, which counts memory, would announce each use
    import torch

    from sparse_llm.bench import energy, output
    from sparse_llm.bench.race import Benchmark, Row
    from sparse_llm.bench.suites import break_even_density
    from sparse_llm.ops import bf16_is_fast
    from sparse_llm.ops.native.backends import resolve_backend
    from sparse_llm.ops.native.hardware import describe_hardware

    on_gpu = torch.cuda.is_available() if arguments.device is None else arguments.device == "cuda"
    if on_gpu and not torch.cuda.is_available():
        fail("torch sees no GPU here; use --device cpu.")
    device = torch.device("cuda", 0) if on_gpu else torch.device("cpu")
    dtype_name = arguments.dtype or ("bf16" if bf16_is_fast(device) else "fp32")
    dtype = torch.bfloat16 if dtype_name == "bf16" else torch.float32
    suites = _suites(arguments, device, dtype)
    resolve_backend(device.type, device, dtype, arguments.suites == ["grouped"])
    folder = arguments.out or next(p for n in itertools.count(1) if not (p := Path(f"runs/bench-{n}")).exists())
    folder.mkdir(parents=True, exist_ok=True)

    hardware = describe_hardware(device)
    software = f"sparse-llm {__version__}, torch {torch.__version__}"
    setting = {"hardware": hardware, "dtype": dtype_name, "software": software}
    print("; ".join(setting.values()))
    if not bf16_is_fast(device):
        print("This device has no bf16 instructions, so only fp32 gives a fair comparison.")
    meter = None
    try:
        meter = energy.open_meter(device)
    except energy.NoMeter as reason:
        print(f"Energy is not measured: {reason}.")

    benchmark = Benchmark(device, arguments.rounds, meter=meter)
    rows: list[Row] = []
    for suite in arguments.suites:
        first = len(rows)
        for case in getattr(suites, suite)():
            if case.note:
                print(f"\n{case.note}")
            results = benchmark.run(case)
            del case  # before the next is built
            print(f"\n{output.table(results)}", flush=True)
            rows += results
            output.write_csv(folder / "bench.csv", rows, setting)
        if suite == "density":
            _offer_to_save(break_even_density(rows[first:], device.type, suites.shape.neurons), suites, arguments.keep)
    output.write_plot(folder / "bench.png", rows, f"{hardware}, {dtype_name}")
    print(f"\nWrote {folder / 'bench.csv'} and {folder / 'bench.png'}.")


def _offer_to_save(density: float, suites: "Suites", keep: bool) -> None:
    from sparse_llm.ops.break_even import save_break_even

    print(f"\nBreak-even density: at these sizes the kernels beat dense up to {100 * density:.3g}% active.")
    if not keep and sys.stdin.isatty() and sys.stdout.isatty():
        with contextlib.suppress(EOFError):
            keep = input("Use it as `auto`'s threshold on this kind of device? [y/N] ").strip().lower() in ("y", "yes")
    if keep:
        path = save_break_even(suites.device, suites.dtype, density, suites.shape.gate_group)
        print(f"Saved in {path}; delete that file to undo it.")
    else:
        print(f"To use it as `auto`'s threshold, add --keep, or set SPARSE_LLM_MAX_DENSITY={density:.3g}.")


def _suites(arguments: argparse.Namespace, device: "torch.device", dtype: "torch.dtype") -> "Suites":
    from sparse_llm.bench.suites import Suites
    from sparse_llm.bench.workloads import GROUPED_DENSITY, PAPER_DENSITY
    from sparse_llm.config.compose import config_folder
    from sparse_llm.config.resolve import load_config

    recipes = sorted(path.stem for path in (config_folder() / "recipe").glob("*.yaml"))
    if arguments.recipe not in recipes:
        fail(f"--recipe {arguments.recipe} does not exist; use one of {', '.join(recipes)}.")
    group = [f"model.gate_group={arguments.gate_group}"] * (arguments.gate_group is not None)
    recipe = load_config(f"recipe={arguments.recipe}", *group, "sparsity.fit_tokens=0")  # which needs a source model
    shape = replace(recipe.model, vocab_size=recipe.model.vocab_size or recipe.data.vocab_size)
    trained = _trained(arguments, device, dtype) if arguments.checkpoint else None
    active, compiled = (
        arguments.active or (GROUPED_DENSITY if shape.gate_group > 1 else PAPER_DENSITY),
        not arguments.no_compile,
    )
    return Suites(device, dtype, shape, arguments.tokens, recipe.train.seq_len, active, compiled, trained)


def _trained(arguments: argparse.Namespace, device: "torch.device", dtype: "torch.dtype") -> tuple[Any, "torch.Tensor"]:
    import torch

    from sparse_llm.analysis.text import pack
    from sparse_llm.data.formats.documents import read_documents
    from sparse_llm.loading import load_stock, load_tokenizer
    from sparse_llm.storage.location import locate
    from sparse_llm.storage.pretrained import refuse_edited

    refuse_edited(locate(arguments.checkpoint, weights=False), "the benchmarks are", "`analyze` times its MLPs")
    tokenizer = load_tokenizer(arguments.checkpoint)
    ids = pack(read_documents(arguments.text, tokenizer=tokenizer), tokenizer, arguments.tokens)
    if len(ids) < arguments.tokens:
        fail(f"--text has only {len(ids):,} tokens; give more text, or lower --tokens.")
    model = load_stock(arguments.checkpoint, device, dtype)
    length = min(arguments.tokens, model.config.max_position_embeddings)
    return model, torch.tensor(ids[: arguments.tokens // length * length], device=device).view(-1, length)
