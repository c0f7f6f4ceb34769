"""`sparse-llm doctor`."""

import argparse
import importlib.metadata
import itertools
import math
import os
import platform
import signal
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from sparse_llm import __version__
from sparse_llm.cli.arguments import command_parser
from sparse_llm.cli.failure import fail

_DESCRIPTION = """\
Run this first on a new machine. It checks the kernels and a compiled block's gradients, times a training step dense
and sparse, and rehearses the paper's run with DDP and FSDP2 on every GPU. It works offline, does the most valuable
steps first, and writes as it goes to one file that you can attach to a bug report."""
_EXAMPLES = """\
examples:
  sparse-llm doctor
  sparse-llm doctor --minutes 20 --out h100.txt"""

# Named one by one: other variables may hold secrets.
_VARIABLES = (
    *("CUDA_HOME", "CUDA_VISIBLE_DEVICES", "CXX", "OMP_NUM_THREADS", "TORCHINDUCTOR_MIX_ORDER_REDUCTION"),
    *(f"SPARSE_LLM_{name}" for name in ("CACHE", "CPU_ISA", "CUDA_GEMMS", "MAX_DENSITY")),
)
_LIBRARIES = ("torch", "triton", "transformers", "huggingface-hub", "nvidia-cutlass")


def main(argv: Sequence[str]) -> None:
    started = time.monotonic()
    parser = command_parser("doctor", _DESCRIPTION, _EXAMPLES)
    parser.add_argument("--minutes", type=float, default=9, metavar="N", help="the time budget (default: 9)")
    parser.add_argument("--out", type=Path, help="the file to write (default: a new doctor-N.txt)")
    parser.add_argument("--device", choices=["cpu", "cuda"], help="default: cuda if there is a GPU")
    parser.add_argument("--quick", action="store_true", help="only small shapes: no rehearsal, no compiled benchmark")
    arguments = parser.parse_args(argv)
    if not 0 < arguments.minutes < math.inf:
        fail(f"--minutes {arguments.minutes:g} is out of range; use a number above 0.")
    path = arguments.out or next(p for n in itertools.count(1) if not (p := Path(f"doctor-{n}.txt")).exists())
    try:
        path.open("x").close()
    except OSError as error:
        fail(f"Cannot make {path} ({error.strerror}); name a new file with --out.")
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the table is written, as after Ctrl-C
    try:
        _visit(arguments, path, started)
    finally:
        signal.signal(signal.SIGTERM, before)


def _visit(arguments: argparse.Namespace, path: Path, started: float) -> None:
    import torch

    from sparse_llm.doctor.steps import Checkup
    from sparse_llm.doctor.visit import OUT_OF_TIME, Visit
    from sparse_llm.ops import bf16_is_fast
    from sparse_llm.ops.gpu import unusable_gpu
    from sparse_llm.ops.native import cpu, cuda
    from sparse_llm.ops.native.first_use import allowed_gemms
    from sparse_llm.ops.native.hardware import describe_hardware

    visit = Visit(path, arguments.minutes, started)
    versions = (
        f"{name} {found.version}" for name in _LIBRARIES for found in importlib.metadata.distributions(name=name)
    )
    software = f"sparse-llm {__version__}, Python {platform.python_version()}, {', '.join(dict.fromkeys(versions))}"
    settings = [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ]
    visit.write("setting", software, f"torch is built for CUDA {torch.version.cuda}", *settings, "")
    problem = None if arguments.device == "cpu" else unusable_gpu()
    if problem or (arguments.device == "cuda" and not torch.cuda.is_available()):
        visit.write("verdict", problem := problem or "PyTorch sees no GPU here; use a machine that has one")
        fail(f"{problem}, or check only the CPU with --device cpu.")

    gpus = torch.cuda.device_count() if arguments.device != "cpu" and torch.cuda.is_available() else 0
    device = torch.device("cuda", 0) if gpus else torch.device("cpu")
    gemms = cuda.gemms_for(torch.cuda.get_device_capability(device)) if gpus else cpu.GATES
    hardware = f"{f'{gpus} x ' * (gpus > 1)}{describe_hardware(device)}, {'bf16' if bf16_is_fast(device) else 'fp32'}"
    with tempfile.TemporaryDirectory() as scratch:
        checkup = Checkup(gpus, [gemms[gemm] for gemm in allowed_gemms(gemms)], arguments.quick, Path(scratch))
        try:
            visit.run(list(checkup.steps()))
        finally:
            caption = f"`sparse-llm doctor{' --quick' * arguments.quick}` on {hardware}; {software}."
            visit.write("summary", caption, "", visit.table())
            print(f"\n{caption}\n\n{visit.table()}\n", flush=True)
    if late := visit.named(OUT_OF_TIME):
        print(f"The time ran out before {'; '.join(late)}. For those, raise --minutes.", file=sys.stderr)
    if failed := visit.named("FAILED"):
        fail(f"Failed: {'; '.join(failed)}. Please attach {path} to a bug report.")
    print(f"{'No step failed' if late else 'All is well'} on {device.type}. The details are in {path}.")
