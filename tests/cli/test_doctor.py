import contextlib
import json
import os
import runpy
import shutil
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch

from sparse_llm import load_config
from sparse_llm.cli.main import main
from sparse_llm.doctor import training
from sparse_llm.doctor.steps import Checkup
from sparse_llm.doctor.visit import Step, StepFailed, Visit
from sparse_llm.errors import RunError
from sparse_llm.ops.native.cpu import open_cpu
from tests.training.runs import launch

# For every Python process that doctor starts.
HANG_IN_ONE_GEMM = """
import sys
if "first_use" in " ".join(sys.orig_argv):
    import signal, time
    from sparse_llm.ops.native import block
    run, alarm = block.run_gate, signal.alarm
    block.run_gate = lambda kernels, gemm, *rest: (alarm(1), time.sleep(99)) if gemm else run(kernels, gemm, *rest)
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_module(arguments):
    _, _, module, *sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__")


def in_a_warm_process(visit, step, _):
    """In place of nine cold starts. The test of the budget has real ones."""
    ended = launch(*step.arguments, job=run_module, env={"SPARSE_LLM_CACHE": os.environ["SPARSE_LLM_CACHE"]})
    visit.write("output", ended.outputs[0])
    return "FAILED" if ended.codes[0] else "ok"


def table(text):
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in text.rpartition("===== summary")[2].split("\n")
    ]
    return [row for row in rows if row][2:]


@pytest.mark.slow
def test_a_gemm_that_hangs_fails_alone_and_the_file_ends_with_a_table_without_secrets(
    monkeypatch, tmp_path_factory, capsys
):
    cache, site = tmp_path_factory.mktemp("cache"), tmp_path_factory.mktemp("site")
    shutil.copy(open_cpu().path, cache)
    (site / "sitecustomize.py").write_text(HANG_IN_ONE_GEMM)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("SPARSE_LLM_CACHE", str(cache))
    monkeypatch.setenv("HF_TOKEN", "not-for-the-report")
    monkeypatch.setattr(Visit, "_call", in_a_warm_process)
    steps = Checkup.steps  # the compiled blocks have their own test
    monkeypatch.setattr(Checkup, "steps", lambda self: (step for step in steps(self) if "compiled" not in step.name))
    with pytest.raises(SystemExit):
        main(["doctor", "--device=cpu", "--quick", "--minutes=20"])
    assert "Failed: gate GEMM, screened. Please attach doctor-1.txt" in capsys.readouterr().err
    assert list(Path().iterdir()) == [Path("doctor-1.txt")]
    text = Path("doctor-1.txt").read_text()
    assert "screened GEMM hung" in text and "as remembered" in text and "not-for-the-report" not in text
    rows = table(text)
    assert [result for step, result, *_ in rows if step] == ["ok"] * 3 + ["FAILED"] + ["ok"] * 6
    assert any("groups of 16 against SwiGLU" in measure for *_, measure, _ in rows)
    active = [float(value.rstrip("%")) for *_, measure, value in rows if measure == "active neurons"]
    assert active == pytest.approx([100 * 29 / 5632] * 2, rel=0.4)
    assert {"speed-up over dense", "peak memory, GiB", "validation loss"} <= {row[2] for row in rows}


class _SlightlyWrong(torch.autograd.Function):
    @staticmethod
    def forward(ctx, weight):
        return weight.clone()

    @staticmethod
    def backward(ctx, grad):
        return 1.2 * grad


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [pytest.param("fp32", marks=pytest.mark.exhaustive), "bf16"])
def test_a_wrong_gradient_in_the_compiled_block_is_found(monkeypatch, tmp_path, dtype):
    compile_, rms_norm = torch.compile, torch.nn.functional.rms_norm
    monkeypatch.setattr(torch, "compile", lambda *args, **kwargs: compile_(*args, **kwargs, backend="aot_eager"))
    shape = [*Checkup(0, [], True, tmp_path).shape("gradients"), f"train.dtype={dtype}"]
    result = training.compare_gradients(shape, "cpu")
    assert result["error"] <= result["allowed"] < 0.2

    def wrong_norm(x, shape, weight, eps):  # which only compiled code calls on a CPU
        return rms_norm(x, shape, _SlightlyWrong.apply(weight), eps)

    torch.compiler.reset()
    monkeypatch.setattr(torch.nn.functional, "rms_norm", wrong_norm)
    with pytest.raises(
        RunError, match=r"wrong gradients for blocks.0.attention_norm.weight, blocks.0.mlp_norm.weight;"
    ):
        training.compare_gradients(shape, "cpu")


@pytest.mark.slow
def test_steps_write_as_they_go_skip_what_needs_a_failed_one_and_end_with_the_budget():
    def wrong():
        raise StepFailed("the losses differ")

    child = "subprocess.Popen(['sleep', '600'], start_new_session=True)"
    steps = [
        Step("fails", ["-c", "raise SystemExit('the cause')"]),
        Step("needs it", ["-c", ""], needs=["fails"]),
        Step("is wrong", ["-c", ""], wrong),
        Step("reads", ["-c", "assert 'the cause' in open('out').read()"], lambda: {"a": "1", "b": "2"}),
        Step("hangs", ["-c", f"import subprocess; child = {child}; print('child', child.pid); child.wait()"]),
        Step("is late", ["-c", ""]),
    ]
    visit = Visit(Path("out"), 0.1, time.monotonic())
    visit.run(steps)
    assert list(visit.outcomes.values()) == ["FAILED", "not run", "FAILED", "ok", "out of time", "out of time"]
    assert table(visit.table())[3:5] == [["reads", "ok", "a", "1"], ["", "", "b", "2"]]
    text = Path("out").read_text()
    pid = int(text.rpartition("\nchild ")[2].split()[0])
    assert "the losses differ" in text
    with contextlib.suppress(psutil.NoSuchProcess):
        (_, alive) = psutil.wait_procs([psutil.Process(pid)], 1)
        assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)


@pytest.mark.parametrize("gpus", [1, 8])
def test_on_gpus_it_works_at_the_papers_size(tmp_path, gpus):
    """tests/fake_gpu runs the rehearsal and the probes themselves."""
    checkup = Checkup(gpus, ["mma.sync", "wgmma"], False, tmp_path)
    steps = {step.name: step for step in checkup.steps()}
    assert list(steps)[1:5] == ["build", "sparse kernels", "gate GEMM, mma.sync", "gate GEMM, wgmma"]
    for name, parallel, backend in (("DDP", "ddp", "auto"), ("FSDP2", "fsdp", "cuda")):
        step = steps[f"rehearsal, {name}"]
        assert f"--nproc-per-node={gpus}" in step.arguments and step.variables == {"SPARSE_LLM_GROUP_OF_ONE": "1"}
        config = load_config(*step.arguments[step.arguments.index("train") + 1 :])
        config.check(ranks=gpus)
        model, train = config.model, config.train
        assert (model.layers, model.hidden_size, model.neurons, model.vocab_size) == (2, 2048, 5632, 49152)
        assert (train.seq_len, train.accumulation(gpus), train.device, train.compile) == (2048, (2, 4), "cuda", True)
        assert (config.parallel, config.kernels.backend) == (parallel, backend)
    for probe, layers, micro_batches in (("gradients", 1, 1), ("step", 28, 16)):
        config = load_config(*checkup.shape(probe))
        assert (config.model.layers, config.model.neurons, config.train.seq_len) == (layers, 5632, 2048)
        assert config.train.accumulation(1) == (micro_batches, 4)


def test_a_rehearsal_that_did_not_use_nccl_fails(tmp_path):
    (step,) = (step for step in Checkup(1, [], False, tmp_path).steps() if "DDP" in step.name)
    (tmp_path / "ddp").mkdir()
    (tmp_path / "ddp/setup.json").write_text(json.dumps({"parallel": None}))
    with pytest.raises(StepFailed, match="should have used DDP over nccl"):
        step.figures()


@pytest.mark.parametrize(("option", "words"), [("--out=mine.txt", "name a new file"), ("--minutes=0", "above 0")])
def test_it_refuses_at_once_and_overwrites_nothing(capsys, option, words):
    Path("mine.txt").write_text("mine")
    with pytest.raises(SystemExit):
        main(["doctor", option])
    assert words in capsys.readouterr().err and Path("mine.txt").read_text() == "mine" and os.listdir() == ["mine.txt"]
