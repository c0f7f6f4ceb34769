"""`sparse-llm kernels build` and `sparse-llm kernels check`."""

import argparse
import platform
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sparse_llm import __version__

if TYPE_CHECKING:
    import torch

_EXAMPLES = """\
examples:
  sparse-llm kernels build                          for this machine
  sparse-llm kernels build --arch 80,90a,100,120    for other machines' GPUs; needs nvcc, but no GPU
  sparse-llm kernels check"""

# Tokens, hidden size and neurons: odd sizes, decoding, and on real devices the paper's block.
_SMALL_SHAPES = [(40, 72, 300), (7, 37, 523)]
_LARGE_SHAPES = [(1, 2048, 5632), (300, 1024, 2816), (130, 4096, 1000), (2500, 2048, 5632)]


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
        elif not _check(arguments.backend, arguments.quick):
            sys.exit("Some kernels give wrong results. Please report the table; until then use kernels.backend=dense.")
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


def _describe(device: "torch.device") -> str:
    import torch

    from sparse_llm.ops.native.cuda import driver_release, find_toolkit
    from sparse_llm.ops.native.hardware import describe_hardware

    if device.type == "cpu":
        return describe_hardware(device)
    releases = (torch.cuda.get_device_capability(device), driver_release() or ("?",), find_toolkit().release)
    capability, driver, toolkit = (".".join(map(str, release)) for release in releases)
    return f"{torch.cuda.get_device_name(device)}, capability {capability}, driver CUDA {driver}, nvcc {toolkit}"


def _check(backend: str | None, quick: bool) -> bool:
    import torch

    from sparse_llm.ops import KernelError
    from sparse_llm.ops.check_quantized import check_quantized
    from sparse_llm.ops.native.check import check_kernels
    from sparse_llm.ops.native.first_use import allowed_gemms, open_unchecked

    backend = backend or ("cuda" if torch.cuda.is_available() else "cpu")
    if backend == "cuda" and not torch.cuda.is_available():
        raise KernelError("torch sees no GPU here; use --backend cpu")
    device = torch.device("cuda", torch.cuda.current_device()) if backend == "cuda" else torch.device("cpu")
    print(f"sparse-llm {__version__}, torch {torch.__version__}, {platform.platform()}\n{_describe(device)}")
    library = open_unchecked(backend, device)
    print(f"{library.path.name}\n")
    print("| tokens x hidden x neurons | dtype | kernel | relative error | |\n|---|---|---|--:|---|")
    passed, gemms = True, None if backend == "cpu" else allowed_gemms(library)
    for shape in _SMALL_SHAPES + _LARGE_SHAPES * (backend != "cuda-emulated" and not quick):
        checks = {str(dtype): check_kernels(library, device, dtype, shape, gemms) for dtype in library.dtypes}
        if backend == "cpu":
            checks["integer"] = check_quantized(backend, shape)
        for name, results in checks.items():
            case = f"{' x '.join(map(str, shape)):<18} | {name.removeprefix('torch.'):<8}"
            for result in results:
                print(f"| {case} | {result.kernel:<27} | {result.error:.1e} | {'ok' if result.passed else 'WRONG'} |")
                passed &= result.passed
                if not result.passed and result.gemm is None:
                    break
    return passed
