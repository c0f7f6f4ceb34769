"""Finding the toolkit, the check at first use, and the choice of GEMM."""

import logging
import re
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from sparse_llm.cli.main import main
from sparse_llm.ops import KernelError, sparse_mlp
from sparse_llm.ops.native import backends, cuda, first_use
from sparse_llm.ops.native.first_use import passing_gemms
from sparse_llm.ops.native.gemm_autotune import GemmAutotuner
from sparse_llm.ops.native.library import Kernels
from tests.cuda.emulated import open_emulated
from tests.cuda.test_emulator import damaged_sources
from tests.ops.reference import assert_exact, make_inputs
from tests.ops.targets import CPU, Target


@pytest.fixture
def toolkit_13(tmp_path, monkeypatch):
    nvcc = tmp_path / "bin" / "nvcc"
    nvcc.parent.mkdir()
    nvcc.write_text("#!/bin/sh\necho 'Cuda compilation tools, release 13.1, V13.1.80'")
    nvcc.chmod(0o755)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    return nvcc


@pytest.mark.parametrize("driver", [None, (13, 0), (14, 0)])
def test_a_toolkit_that_the_driver_can_run_is_taken(toolkit_13, monkeypatch, driver):
    monkeypatch.setattr(cuda, "driver_release", lambda: driver)
    assert cuda.find_toolkit()[:2] == (toolkit_13, (13, 1))


def test_a_toolkit_newer_than_the_driver_or_none_is_refused(toolkit_13, monkeypatch):
    monkeypatch.setattr(cuda, "driver_release", lambda: (12, 8))
    with pytest.raises(KernelError, match=r"CUDA 13.1 but the driver runs only up to CUDA 12.8; update the driver"):
        cuda.find_toolkit()
    toolkit_13.unlink()
    with pytest.raises(KernelError, match=r"nvcc was not found in CUDA_HOME=.*`cuda` extra"):
        cuda.find_toolkit()


def test_each_gpu_gets_its_architecture():
    gpus = [(8, 0), (8, 6), (8, 9), (9, 0), (10, 0), (10, 3), (12, 0), (12, 1)]
    assert [cuda.architecture_for(gpu) for gpu in gpus] == ["80", "80", "89", "90a", "100", "100", "120", "120"]
    with pytest.raises(KernelError, match="Ampere"):
        cuda.architecture_for((7, 5))
    with pytest.raises(SystemExit, match="'75' is not a supported architecture"):
        main(["kernels", "build", "--arch", "80,75"])


def spoil(monkeypatch, kernel, output):
    """Makes one kernel write results that are 10% too large. A child would not see that, so there is none."""

    def in_this_process(backend, *part):
        return first_use.verdict_of(list(first_use.check_part(*part)))

    monkeypatch.setattr(first_use, "_check_in_subprocess", in_this_process)
    monkeypatch.setattr(first_use, "cached_result", lambda library, key, compute, refresh: compute())
    run = Kernels.run

    def spoilt(self, name, *arguments):
        run(self, name, *arguments)
        if name == kernel:
            output(arguments).mul_(1.1)

    monkeypatch.setattr(Kernels, "run", spoilt)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "position", "named"),
    [
        ("twell_to_output", 5, "TwELL up-down"),
        ("dense_to_hybrid", -2, "dense to hybrid"),
        ("hybrid_to_dense", -2, "hybrid to dense"),
        ("inject_l1", 5, "L1 injection"),
        ("transposed_to_dense", -2, "hybrid transpose"),
    ],
)
def test_a_wrong_kernel_stops_a_named_backend(monkeypatch, kernel, position, named):
    spoil(monkeypatch, kernel, lambda arguments: arguments[position][:4096])
    monkeypatch.setattr(backends, "opened", {})
    with pytest.raises(KernelError, match=f"'{named}.*disagrees.*sparse-llm doctor"):
        backends.resolve_backend("cuda-emulated", CPU, torch.bfloat16)


@pytest.mark.slow
def test_a_wrong_kernel_makes_auto_warn_and_go_dense(monkeypatch, caplog):
    spoil(monkeypatch, "hybrid_to_dense", lambda arguments: arguments[-2])
    monkeypatch.setattr(backends, "open_library", lambda *_: backends._open_checked("cuda-emulated", CPU))
    with caplog.at_level(logging.WARNING):
        assert backends._automatic_backend.__wrapped__(torch.device("cuda", 0), torch.bfloat16) == "dense"
    assert "will run dense: the kernel 'hybrid to dense" in caplog.text


@pytest.mark.slow
def test_a_wrong_gemm_gives_way_to_torchs(monkeypatch, caplog):
    assert passing_gemms("cuda-emulated", open_emulated(), CPU) == [0]
    spoil(monkeypatch, "gate_to_twell", lambda arguments: arguments[-1].tiles[..., 1])
    assert passing_gemms("cuda-emulated", open_emulated(), CPU) == []
    assert "Another GEMM will be used" in caplog.text


@pytest.mark.slow
def test_a_gemm_that_faults_ends_only_the_child_and_is_left_out(monkeypatch, tmp_path, caplog):
    sources = damaged_sources(tmp_path, "gate_mma.cuh", "{x, call.hidden}", "{x + 1, call.hidden}")
    monkeypatch.setenv("SPARSE_LLM_TEST_CUDA_SOURCES", str(sources))
    monkeypatch.setattr(backends, "opened", {})
    inputs = make_inputs(Target("cuda-emulated", CPU, torch.bfloat16), 12, 16, 300, 0.05)
    assert_exact(partial(sparse_mlp, backend="cuda-emulated"), inputs)
    assert re.search("Another GEMM will be used: the check of the mma.sync GEMM failed: .*misaligned", caplog.text)


@pytest.mark.slow
def test_a_gemm_that_hangs_is_ended_and_not_waited_for_again(monkeypatch, tmp_path, caplog):
    spinning = "{x + ({ for (volatile int i = 0; !i;) {} 0; }), call.hidden}"
    sources = damaged_sources(tmp_path, "gate_mma.cuh", "{x, call.hidden}", spinning)
    monkeypatch.setenv("SPARSE_LLM_TEST_CUDA_SOURCES", str(sources))
    monkeypatch.setattr(first_use, "_GEMM_SECONDS", 1)
    library = open_emulated()
    library.path = tmp_path / "library.so"  # which the verdicts are kept beside
    assert passing_gemms("cuda-emulated", library, CPU) == []
    assert "the check of the mma.sync GEMM hung for 1 s" in caplog.text
    monkeypatch.setattr(first_use, "_check_in_subprocess", None)
    assert passing_gemms("cuda-emulated", library, CPU) == [] and "as remembered" in caplog.text
    monkeypatch.setattr(first_use, "_check_in_subprocess", lambda *_: first_use.Verdict([], None))
    first_use.check_once("cuda-emulated", library, CPU, 0, anew_on=[])
    assert passing_gemms("cuda-emulated", library, CPU) == [0]


@pytest.mark.parametrize(("code", "words"), [(4, "out of memory"), (-9, "ended by SIGKILL")])
def test_a_failure_that_is_not_the_kernels_is_not_remembered(monkeypatch, tmp_path, code, words):
    library = SimpleNamespace(path=tmp_path / "library.so", gemms=["mma.sync"])
    monkeypatch.setattr(first_use.subprocess, "run", lambda *_, **__: SimpleNamespace(returncode=code))
    with pytest.raises(KernelError, match=words):
        passing_gemms("cuda-emulated", library, CPU)
    assert first_use.known_failure(library, CPU, None) is None


def test_the_switch_leaves_gemms_out(monkeypatch):
    for setting, gemms in (("", [0, 1]), ("mma.sync, torch", [0]), ("torch", [])):
        monkeypatch.setenv("SPARSE_LLM_CUDA_GEMMS", setting)
        assert first_use.allowed_gemms(cuda.GEMMS) == gemms
    monkeypatch.setenv("SPARSE_LLM_CUDA_GEMMS", "hopper")
    with pytest.raises(KernelError, match=r"list some of mma\.sync, wgmma and torch"):
        first_use.allowed_gemms(cuda.GEMMS)


@pytest.mark.parametrize("sm_count", [58, 114, 132])
def test_the_check_makes_every_persistent_block_loop(sm_count):
    tokens, _, neurons = first_use.shapes_to_check(sm_count)[-1]
    assert tokens // 128 * (neurons // 256) >= 3 * sm_count


@pytest.mark.slow
def test_the_fastest_route_is_timed_once_and_remembered(monkeypatch, tmp_path):
    library, gate = open_emulated(), torch.zeros(300, 16, dtype=torch.bfloat16)
    library.path = tmp_path / "library.so"
    monkeypatch.setattr(GemmAutotuner, "trial_tokens", 4)
    assert GemmAutotuner(library, [0], 4, "a")(1000, gate, 32) in (None, 0)
    for device, times in (("b", {None: 2, 0: 1}), ("b", {})):
        monkeypatch.setattr(GemmAutotuner, "_seconds", lambda self, gemm, gate, times=times: times[gemm])
        gemm = GemmAutotuner(library, [0], 4, device)
        assert [gemm(1000, gate, 32), gemm(1, gate, 32), gemm(1000, gate[:, :15], 32)] == [0, None, None]


@pytest.mark.slow
def test_the_check_command_prints_a_table_and_fails_on_a_mismatch(monkeypatch, capsys):
    main(["kernels", "check", "--backend", "cuda-emulated"])
    assert capsys.readouterr().out.count("| ok |") == 4 * 19 + 3  # on four shapes, of which the GEMM takes three
    spoil(monkeypatch, "hybrid_to_dense", lambda arguments: arguments[-2])
    with pytest.raises(SystemExit, match="report the table"):
        main(["kernels", "check", "--backend", "cuda-emulated"])
    assert "| WRONG |" in capsys.readouterr().out
