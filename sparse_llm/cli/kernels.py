"""`sparse-llm kernels build` and `sparse-llm kernels check`."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

_EXAMPLES = """\
examples:
  sparse-llm kernels build                          for this machine
  sparse-llm kernels build --arch 80,90a,100,120    for other machines' GPUs; needs nvcc, but no GPU
  sparse-llm kernels check"""


def main(argv: Sequence[str]) -> None:
    style: dict[str, Any] = {"epilog": _EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser(prog="sparse-llm kernels", **style)
    actions = parser.add_subparsers(dest="action", required=True)
    build = actions.add_parser("build", help="compile the kernels now instead of at first use", **style)
    build.add_argument("--arch", help="CUDA architectures, separated by commas: 80, 89, 90a, 100, 120")
    check = actions.add_parser("check", help="compare each kernel with dense PyTorch", **style)
    check.add_argument("--backend", choices=["cpu", "cuda", "cuda-emulated"], help="default: cuda if there is a GPU")
    check.add_argument("--quick", action="store_true", help="leave out the large shapes")
    arguments = parser.parse_args(argv)

    from sparse_llm.ops import KernelError

    try:
        if arguments.action == "build":
            _build(arguments.arch)
        else:
            _check(arguments.backend, arguments.quick)
    except KernelError as error:
        sys.exit(f"error: {error}")


def _build(arch: str | None) -> None:
    import torch

    from sparse_llm.ops.native.cpu import open_cpu
    from sparse_llm.ops.native.cuda import architecture_for, build_cuda, check_architecture

    if arch is None:
        print(f"cpu: {open_cpu().path}", flush=True)
        names = {architecture_for(torch.cuda.get_device_capability(i)) for i in range(torch.cuda.device_count())}
        architectures = sorted(names)
    else:
        architectures = [check_architecture(name.strip().removeprefix("sm_")) for name in arch.split(",")]
    for architecture in architectures:
        print(f"sm_{architecture}: {build_cuda(architecture)}", flush=True)


def _check(backend: str | None, quick: bool) -> None:
    import torch

    from sparse_llm.ops.check_table import CheckTable
    from sparse_llm.ops.native.first_use import allowed_gemms

    table = CheckTable(backend or ("cuda" if torch.cuda.is_available() else "cpu"), quick)
    verdicts = [table.check(gemm) for gemm in (None, *allowed_gemms(table.library.gemms))]
    if failures := [verdict.failure for verdict in verdicts if verdict.failure]:
        sys.exit(f"Some kernels will not be used: {'; '.join(failures)}. Please report the table.")
