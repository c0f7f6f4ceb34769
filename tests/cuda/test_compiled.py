"""What nvcc makes of the kernels, read from its log and the disassembly. No GPU is needed."""

import ctypes
import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest
import torch

from sparse_llm.ops import KernelError
from sparse_llm.ops.native.build import SOURCES
from sparse_llm.ops.native.cuda import ARCHITECTURES, build_cuda
from sparse_llm.ops.native.library import Kernels, Library, Twell
from tests.ops.targets import require_cutlass, unavailable

pytestmark = pytest.mark.slow
IN_CI = ("80", "90a")  # the others compile the same source as sm_80


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=[] if name in IN_CI else pytest.mark.exhaustive) for name in ARCHITECTURES],
)
def built(request):
    require_cutlass()
    return request.param, build_cuda(request.param)


def disassemble(library):
    """Each kernel's machine code, by its mangled name."""
    folders = [*map(str, Path(sysconfig.get_path("platlib"), "nvidia").glob("*/bin")), os.environ["PATH"]]
    path = os.pathsep.join(folders)
    if not all(shutil.which(tool, path=path) for tool in ("cuobjdump", "nvdisasm")):
        unavailable("needs cuobjdump and nvdisasm: pip install '.[dev]'")
    listing = subprocess.check_output(["cuobjdump", "-sass", library], env={"PATH": path}, text=True)
    return dict(part.split("\n", 1) for part in listing.split("Function : ")[1:])


def test_links_and_exports_the_whole_interface(built):
    functions = re.findall(r"SL_API .*? (sl_\w+)\(", (SOURCES / "include" / "sparse_llm.h").read_text())
    library = ctypes.CDLL(str(built[1]), mode=os.RTLD_NOW)
    assert len(functions) == 13
    assert all(hasattr(library, name) for name in functions)
    assert not hasattr(library, "cudaLaunchKernel"), "our CUDA runtime could be mistaken for torch's"


def test_no_spills_and_no_serialised_wgmma(built):
    log = built[1].with_suffix(".log").read_text()
    frames = re.findall(r"Function properties for (\S+)\n\s*(\d+) bytes stack frame, (\d+) bytes spill stores", log)
    assert len(frames) >= 45
    assert [frame for frame in frames if frame[1:] != ("0", "0")] == []
    assert "serializ" not in log
    assert "warning" not in log


def test_uses_the_instructions_it_was_designed_for(built):
    architecture, library = built
    kernels = disassemble(library)
    expected = {
        "gate_mma_kernel": [r"HMMA\.16816\.F32\.BF16", r"LDSM\.16\.M88\.4", r"LDGSTS\S*\.128"],
        "scores_to_twell_kernel": [r"LDG\S*\.128"],
        **{
            f"{name}_kernel.*HiddenILi2048": [r"LDG\S*\.128", "SHFL"]
            for name in ("tile_output", "ell_products", "ell_sums", "neuron_sums")
        },
        "product_kernel": [r"HMMA\.16816\.F32\.BF16", r"LDSM\.16\.MT?88\.4"],
    }
    if architecture == "90a":
        expected["TwellEpilogue"] = [r"HGMMA\.64x256x16\.F32\.BF16", "UTMALDG", "USETMAXREG"]
    for pattern, instructions in expected.items():
        codes = [code for name, code in kernels.items() if re.search(pattern, name)]
        assert codes, pattern
        for instruction in instructions:
            assert all(re.search(instruction, code) for code in codes), f"{pattern} lacks {instruction}"
    assert [name for name, code in kernels.items() if re.search(r"LDG\S*\.U8", code)] == [], "a slot is read by bytes"


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_launch_that_fails_is_an_error(built):
    x = torch.zeros(1, 8, dtype=torch.bfloat16)
    kernels = Kernels(Library(built[1], (torch.bfloat16,), (), None), x, 8)
    with pytest.raises(KernelError, match=r"scores_to_twell failed: .*(driver|device)"):
        kernels.run("scores_to_twell", x, Twell(x, 2))
