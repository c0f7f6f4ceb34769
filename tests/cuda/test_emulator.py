"""Evidence that the emulator can be believed, and what only it can show."""

import ctypes
import shutil
import subprocess
from functools import partial

import pytest
import torch

from sparse_llm.ops import KernelError, Plan, planned_mlp
from sparse_llm.ops.native import backends
from sparse_llm.ops.native.build import SOURCES
from sparse_llm.ops.native.check import check_kernels
from sparse_llm.ops.native.cpu import find_compiler
from sparse_llm.ops.native.library import Kernels
from tests.cuda.emulated import EMULATOR, cute_includes, open_emulated
from tests.ops.reference import assert_exact, evaluate, make_inputs
from tests.ops.sanitized import assert_clean_under_sanitizers, run_sanitized
from tests.ops.targets import CPU, Target, open_target, require_cutlass

pytestmark = pytest.mark.slow

# The file, the text to replace, its replacement, and the part of the op suite that must notice.
MUTATIONS = {
    "pipeline barrier": ("gemm.cuh", "__syncthreads();  // this stage", "//", "any_shape"),
    "wait for copies": ("gemm.cuh", "cp_async_wait<kStages - 2>", "cp_async_wait<kStages - 1>", "any_density"),
    "reduction barrier": ("transpose.cuh", "__syncthreads();  // all have", "//", "fires_for_every_token"),
    "bounds check": ("gemm.cuh", "row >= (kTransposed ? depth_ : extent_) ? -1", "false ? -1", "any_density"),
    "overflow branch": ("twell.cuh", "overflowed = count >= twell.slots", "overflowed = false", "decoding"),
    "barrier after the zeros": ("hybrid.cuh", "__syncthreads();  // the zeros", "//", "hot_neurons"),
}
MUTATIONS_IN_CI = ("bounds check",)  # each needs a build of its own
# The tests most likely to leave a buffer: odd sizes, one specialised hidden size, and full or empty buffers.
SANITIZED_IN_CI = (
    "random_shapes or (any_shape and (257 or 2309 or 2048)) or (hot_neurons and 1101 and gated)"
    " or (full_backup and gated) or decoding or zero_tokens or misaligned"
)


def damaged_sources(folder, file, old, new):
    sources = shutil.copytree(SOURCES / "cuda", folder / "cuda")
    text = (sources / file).read_text()
    assert text.count(old) == 1
    (sources / file).write_text(text.replace(old, new))
    return sources


@pytest.mark.parametrize(
    "selection", [SANITIZED_IN_CI, pytest.param("", marks=pytest.mark.exhaustive)], ids=["sample", "whole"]
)
def test_the_op_suite_is_clean_under_asan_and_ubsan(selection):
    assert_clean_under_sanitizers("cuda-emulated", selection)


def test_every_mutation_still_matches_one_place():
    counts = {name: (SOURCES / "cuda" / file).read_text().count(old) for name, (file, old, *_) in MUTATIONS.items()}
    assert counts == dict.fromkeys(MUTATIONS, 1)


@pytest.mark.parametrize(
    "mutation",
    [pytest.param(name, marks=[] if name in MUTATIONS_IN_CI else pytest.mark.exhaustive) for name in MUTATIONS],
)
def test_the_op_suite_notices_a_missing(mutation, tmp_path):
    *change, tests = MUTATIONS[mutation]
    sources = damaged_sources(tmp_path, *change)
    done = run_sanitized("cuda-emulated", tests, SPARSE_LLM_TEST_CUDA_SOURCES=str(sources))
    output = done.stdout + done.stderr
    assert done.returncode != 0
    # A wrong result or a fault, and not a failure to compile.
    assert "AssertionError" in output or "AddressSanitizer: heap-buffer-overflow" in output, output[-3000:]


def test_a_missing_barrier_gives_a_wrong_result(tmp_path, monkeypatch):
    def gate_passes():
        return next(check_kernels(open_emulated(), CPU, torch.bfloat16, (40, 264, 300))).passed

    assert gate_passes()
    sources = damaged_sources(tmp_path, *MUTATIONS["pipeline barrier"][:3])
    monkeypatch.setenv("SPARSE_LLM_TEST_CUDA_SOURCES", str(sources))
    assert not gate_passes()


def test_the_fragment_layouts_are_cutes(tmp_path):
    require_cutlass()
    includes = [*cute_includes(), f"-I{EMULATOR / 'device'}", f"-I{SOURCES / 'include'}"]
    program = tmp_path / "layouts"
    subprocess.check_call([*find_compiler()[0], "-std=c++17", *includes, EMULATOR / "cute/layouts.cpp", "-o", program])
    assert subprocess.check_output(program, text=True).split() == [str(32 * (8 + 8 + 8 + 4 + 4)), "0"]


@pytest.fixture(scope="module")
def hopper():
    require_cutlass()
    backends.opened["test/hopper", CPU] = open_emulated(["-Og"], hopper=True)
    return Target("test/hopper", CPU, torch.bfloat16)


@pytest.mark.parametrize(("tokens", "neurons", "slots"), [(1, 7, 32), (128, 256, 32), (261, 523, 32), (70, 300, 257)])
def test_the_hopper_epilogue_on_cutes_accumulator_layout(hopper, tokens, neurons, slots):
    inputs = make_inputs(hopper, tokens, 16, neurons, ([1, 0] + [0.03] * tokens)[:tokens])
    assert_exact(partial(planned_mlp, plan=Plan(hopper.backend, slots), checked=True), inputs)


def test_the_hopper_epilogue_keeps_nan_out_of_the_padding(hopper):
    inputs = make_inputs(hopper, 5, 16, 40, 0.1)
    inputs[0][2, 3] = inputs[1][7, 3] = torch.nan
    scores = inputs[0].double() @ inputs[1].double().T
    results = evaluate(partial(planned_mlp, plan=Plan(hopper.backend, 64)), inputs, train=False)
    assert results["nonzeros"].tolist() == (scores.relu() != 0).sum(1).tolist()


def test_all_work_goes_to_the_callers_stream(monkeypatch):
    target = open_target("cuda-emulated", torch.bfloat16)
    expect_stream = backends.opened[target.backend, CPU].functions.emulator_expect_stream
    block = partial(planned_mlp, plan=Plan(target.backend), checked=True)
    inputs = make_inputs(target, 3, 16, 300, 0.05)
    expect_stream(ctypes.c_void_p(0x5710))
    try:
        with pytest.raises(KernelError, match="invalid argument"):
            block(*inputs)
        monkeypatch.setattr(Kernels, "_stream", staticmethod(lambda x: 0x5710))
        assert_exact(block, inputs)
    finally:
        expect_stream(None)
