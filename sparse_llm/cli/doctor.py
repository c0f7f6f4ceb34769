"""`sparse-llm doctor`."""

import itertools
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from sparse_llm.cli.arguments import command_parser
from sparse_llm.cli.failure import fail

_DESCRIPTION = """\
Run this first on a new machine. It builds and checks the kernels, benchmarks a block, trains a few steps sparse and
dense, and rehearses the paper's run at its real width, with two layers, on every GPU. It works offline, and writes
everything to one file that you can attach to a bug report."""
_EXAMPLES = """\
examples:
  sparse-llm doctor
  sparse-llm doctor --out h100.txt"""

_STEP_SECONDS = 1800
_LOSS_TOLERANCE = 0.02
# Named one by one: other variables may hold secrets.
_VARIABLES = (
    *("CUDA_HOME", "CUDA_VISIBLE_DEVICES", "CXX", "OMP_NUM_THREADS"),
    *(f"SPARSE_LLM_{name}" for name in ("CACHE", "CPU_ISA", "CUDA_GEMMS", "MAX_DENSITY")),
)
# A penalty this strong takes the layers from half dense to a few percent within the run.
_TRAINING = [
    *("train.steps=40", "train.warmup_steps=5", "sparsity.warmup_steps=0", "sparsity.l1=1e-4"),
    *("checkpoint.every=0", "eval.tasks=[]", "wandb.mode=disabled"),
]


def main(argv: Sequence[str]) -> None:
    parser = command_parser("doctor", _DESCRIPTION, _EXAMPLES)
    parser.add_argument("--out", type=Path, help="the file to write (default: a new doctor-N.txt)")
    parser.add_argument("--device", choices=["cpu", "cuda"], help="default: cuda if there is a GPU")
    parser.add_argument("--quick", action="store_true", help="only small shapes: no rehearsal, no compiled benchmark")
    arguments = parser.parse_args(argv)
    path = arguments.out or next(p for n in itertools.count(1) if not (p := Path(f"doctor-{n}.txt")).exists())
    try:
        path.open("x").close()
    except OSError as error:
        fail(f"Cannot make {path} ({error.strerror}); name a new file with --out.")

    import torch

    from sparse_llm.ops.gpu import unusable_gpu

    settings = [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ]
    _write(
        path, "setting", [f"Python {sys.version}", f"torch {torch.__version__}, CUDA {torch.version.cuda}", *settings]
    )
    if arguments.device != "cpu" and (problem := unusable_gpu()):
        _write(path, "verdict", [problem])
        fail(f"{problem}, or check only the CPU with --device cpu.")
    device = arguments.device or ("cuda" if torch.cuda.is_available() else "cpu")
    with tempfile.TemporaryDirectory() as scratch:
        size = ["--tokens", "16384" if device == "cuda" else "512"]
        size = ["--recipe", "small", "--tokens", "256", "--no-compile"] if arguments.quick else size
        bench = ["bench", "block", "kernel", "--device", device, "--rounds", "3", *size]
        training = ["train", *_TRAINING, f"train.device={device}"]
        steps = {
            "build": ["kernels", "build"],
            "check": ["kernels", "check", "--backend", device, *["--quick"] * arguments.quick],
            "benchmark": [*bench, "--out", f"{scratch}/bench"],
            "train sparse": [*training, f"kernels.backend={device}", f"run.dir={scratch}/sparse"],
            "train dense": [*training, "kernels.backend=dense", f"run.dir={scratch}/dense"],
        }
        failed = [name for name, command in steps.items() if not _run(name, command, path)]
        if not arguments.quick:
            gpus = torch.cuda.device_count() if device == "cuda" else 0
            failed += [name for name, job in rehearsals(gpus, scratch).items() if not _run(name, job, path, gpus)]
        if not {"train sparse", "train dense"} & set(failed) and not _compare(Path(scratch), path):
            failed.append("compare")
    verdict = f"Failed: {', '.join(failed)}." if failed else f"All is well on {device}."
    _write(path, "verdict", [verdict])
    if failed:
        fail(f"{verdict} Please attach {path} to a bug report.")
    print(f"{verdict} The figures are in {path}.")


def rehearsals(gpus: int, scratch: str) -> dict[str, list[str]]:
    """`recipe=1.5b` with two layers: as it starts, and on the sparse kernels, which it would reach only after hours."""
    job = ["train", "recipe=1.5b", "model.layers=2", "data=sample", "data.tokenizer=null", "train.steps=3"]
    job += ["train.validation_tokens=2048", "eval.tasks=[]", "wandb.mode=disabled"]
    if not gpus:
        small = ["train.device=cpu", "train.seq_len=128", "train.batch_size=2", "model.vocab_size=null"]
        return {"rehearse": [*job, *small, f"run.dir={scratch}/start"]}
    job += ["train.device=cuda", "train.compile=true", f"train.batch_size={8 * gpus}"]  # two micro-batches each
    return {
        "rehearse": [*job, f"run.dir={scratch}/start"],
        "rehearse fsdp": [*job, "kernels.backend=cuda", "parallel=fsdp", f"run.dir={scratch}/later"],
    }


def _write(path: Path, title: str, lines: Sequence[str]) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write("\n".join([f"===== {title}", *lines, "", ""]))


def _run(name: str, arguments: list[str], path: Path, ranks: int = 1) -> bool:
    """In a process of its own, so that a fault on the GPU leaves the other steps something to report."""
    print(f"{name:<14}", end="", flush=True)
    started = time.monotonic()
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        torchrun = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}"] if ranks > 1 else []
        command = [sys.executable, *torchrun, "-m", "sparse_llm", *arguments]
        try:
            code = subprocess.call(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, timeout=_STEP_SECONDS
            )
            outcome = f"FAILED with exit code {code}" if code else "ok"
        except subprocess.TimeoutExpired:
            outcome = "FAILED to end"
        output.seek(0)
        _write(path, f"{name}: {outcome}", [shlex.join(["sparse-llm", *arguments]), output.read().rstrip()])
    print(f"{outcome}, {time.monotonic() - started:.0f} s", flush=True)
    return outcome == "ok"


def _compare(scratch: Path, path: Path) -> bool:
    from sparse_llm.storage.run_folder import RunFolder

    sparse, dense = (RunFolder(scratch / name).last_metrics() for name in ("sparse", "dense"))
    agree = (
        all(row["val/ce"] for row in (sparse, dense)) and abs(sparse["val/ce"] / dense["val/ce"] - 1) <= _LOSS_TOLERANCE
    )
    keys = ("val/ce", "sparsity/active_fraction", "kernels/sparse_layers", "perf/tokens_per_second")
    outcome = "ok" if agree else f"FAILED: the losses are over {_LOSS_TOLERANCE:.0%} apart"
    _write(path, f"compare: {outcome}", [f"{key}: sparse {sparse[key]}, dense {dense[key]}" for key in keys])
    print(f"{'compare':<14}{outcome}")
    return agree
