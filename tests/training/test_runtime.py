"""What `auto` resolves to: the same on all ranks and after a resume, and reported as it is."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial

import pytest
import torch

from sparse_llm import load_config
from sparse_llm.cli.main import main
from sparse_llm.distributed import launch as launching
from sparse_llm.distributed.world import World
from sparse_llm.training import runtime
from tests.training.runs import DEADLINE, ROOT, assert_same_curve, launch, metrics, refusal, signal_after


def on_rank_one(**variables):
    if os.environ["RANK"] == "1":
        os.environ.update(variables)


def recorded(run):
    return json.loads((run / "setup.json").read_text())


@pytest.mark.slow
def test_all_ranks_run_dense_and_say_why_if_one_has_no_compiler(tiny, reference, tmp_path):
    arguments = (*tiny, "kernels.backend=auto", "wandb.mode=offline", f"run.dir={tmp_path}")
    no_compiler = partial(on_rank_one, CXX="no-such-compiler")
    ended = launch(*arguments, ranks=2, prepare=no_compiler, env={"SPARSE_LLM_MAX_DENSITY": "1"}).check()
    why = "on rank 1, CXX=no-such-compiler does not run"
    assert f"kernels dense ({why}" in ended.outputs[0]
    assert f"0 of 2 layers ran sparse in the last step: dense ({why}" in ended.outputs[0]
    assert why.encode() in next(tmp_path.glob("wandb/offline-run-*/*.wandb")).read_bytes()
    assert {row["kernels/sparse_layers"] for row in metrics(tmp_path)} == {0}
    assert_same_curve(tmp_path, reference)


@pytest.mark.slow
def test_a_named_backend_that_one_rank_cannot_build_stops_all_before_step_1(tiny, tmp_path):
    ended = launch(*tiny, f"run.dir={tmp_path}", ranks=2, prepare=partial(on_rank_one, CXX="no-such-compiler"))
    assert ended.codes == [1, 1]
    assert all(output.splitlines()[-1].startswith("On rank 1: CXX=no-such-compiler") for output in ended.outputs)
    assert not (tmp_path / "metrics.jsonl").exists()


def rank_one_sees_a_gpu():
    if os.environ["RANK"] == "1":
        launching._choose_device = lambda _: torch.device("cuda", 0)


@pytest.mark.slow
def test_ranks_with_and_without_a_gpu_stop_with_one_line(tiny, tmp_path):
    ended = launch(*tiny, f"run.dir={tmp_path}", ranks=2, prepare=rank_one_sees_a_gpu)
    assert ended.codes == [1, 1]
    assert set(ended.outputs) == {"Rank 0 sees no GPU, and others do; repair its node, or leave it out.\n"}


def unlike_ranks_that_stop():
    on_rank_one(SPARSE_LLM_MAX_DENSITY="0")
    runtime.bf16_is_fast = lambda _: os.environ["RANK"] == "0"
    signal_after(3, signal.SIGTERM)


@pytest.mark.slow
def test_ranks_and_resumes_keep_the_first_break_even_density_and_one_dtype(tiny, tmp_path):
    arguments = (*tiny, "kernels.backend=auto", "train.dtype=auto", f"run.dir={tmp_path}")
    first = launch(*arguments, ranks=2, prepare=unlike_ranks_that_stop, env={"SPARSE_LLM_MAX_DENSITY": "0.9"})
    assert "float32, kernels cpu for layers up to 90% active" in first.outputs[0]
    second = launch(*arguments, prepare=no_bf16, env={"SPARSE_LLM_MAX_DENSITY": "0"}).check()
    assert "keeps the break-even density that it began with, not 0%" in second.outputs[0]
    assert {row["kernels/sparse_layers"] for row in metrics(tmp_path)} == {2}
    assert recorded(tmp_path)["max_density"] == 0.9


def no_bf16():
    runtime.bf16_is_fast = lambda _: False


def as_on_a_gpu_where_rank_one_cannot_compile(after):
    """Inductor is replaced by a back end that runs the traced graph, and on rank 1 fails after that many graphs."""
    graphs, compile_ = [], torch.compile

    def backend(graph, _):
        graphs.append(graph)
        if os.environ["RANK"] == "1" and len(graphs) > after:
            raise RuntimeError("Cannot bitcast")
        return graph.forward

    runtime.compiles_by_default = lambda _: True
    torch.compile = partial(compile_, backend=backend)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("after", "overrides", "words"),
    [
        (0, "parallel=ddp", "eager since"),
        (2, "parallel=fsdp", "All ranks run eagerly from step 7, since"),  # the block and the loss, then validation
        (0, "train.compile=true", "train.compile=true cannot be met:"),
    ],
)
def test_if_one_rank_cannot_compile_all_run_eagerly_or_a_demand_stops(
    tiny, reference, tmp_path, after, overrides, words
):
    prepare = partial(as_on_a_gpu_where_rank_one_cannot_compile, after)
    ended = launch(*tiny, overrides, f"run.dir={tmp_path}", ranks=2, prepare=prepare)
    assert f"{words} on rank 1, torch.compile does not build (RuntimeError: Cannot bitcast)" in ended.outputs[0]
    if overrides == "train.compile=true":
        assert ended.codes == [1, 1]
    else:
        ended.check()
        assert_same_curve(tmp_path, reference)
        assert not recorded(tmp_path)["compiled"] and "bitcast" in recorded(tmp_path)["why_eager"]


def dynamo_asserts():
    def compiled(*_):
        raise AssertionError("Dynamo's own")

    runtime.compiles_by_default, torch.compile = lambda _: True, lambda *_, **__: compiled


@pytest.mark.slow
def test_any_error_of_the_compiler_leaves_the_run_eager(tiny, reference, tmp_path):
    ended = launch(*tiny, f"run.dir={tmp_path}", prepare=dynamo_asserts).check()
    assert "eager since torch.compile does not build (AssertionError: Dynamo's own)" in ended.outputs[0]
    assert_same_curve(tmp_path, reference)


@pytest.mark.slow
@pytest.mark.parametrize(("target", "is_warned"), [(0.1, True), (0.04, False)])
def test_a_target_above_the_break_even_density_gets_a_warning(tiny, tmp_path, capsys, monkeypatch, target, is_warned):
    monkeypatch.setenv("SPARSE_LLM_MAX_DENSITY", "0.06")
    main(["train", *tiny, "kernels.backend=auto", f"sparsity.target={target}", "train.steps=1", f"run.dir={tmp_path}"])
    assert ("only below 5% active" in capsys.readouterr().out) == is_warned


def test_silu_is_dense_under_auto_and_refused_otherwise(tiny, capsys):
    config = load_config(*tiny, "model.activation=silu", "kernels.backend=auto")
    resolved = runtime.resolve_runtime(config, replace(config.model, vocab_size=50), World(0, 1, torch.device("cpu")))
    assert resolved.describe_kernels() == "dense (silu has no zeros)"
    assert "use kernels.backend=dense" in refusal(capsys, *tiny, "model.activation=silu")


@pytest.mark.slow
@pytest.mark.parametrize("is_built", [pytest.param(True, marks=pytest.mark.exhaustive), False])
def test_a_cache_that_is_read_only(tiny, tmp_path, is_built):
    """Built, it serves, and only the verdicts are not kept. Empty, it stops the run before step 1."""
    cache = tmp_path / "cache"
    cache.mkdir()
    environment = os.environ | {"SPARSE_LLM_CACHE": str(cache)}
    if is_built:
        script = "from tests.cuda.emulated import open_emulated; open_emulated()"
        subprocess.run([sys.executable, "-c", script], env=environment, cwd=ROOT, check=True)
    before = sorted(cache.iterdir())
    for path in (*before, cache):
        path.chmod(0o555)
    # Permissions bind root only without this capability.
    as_a_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    overrides = ["kernels.backend=cuda-emulated", "train.dtype=bf16", "train.steps=1", f"run.dir={tmp_path / 'run'}"]
    command = [*as_a_user, sys.executable, "-m", "sparse_llm", "train", *tiny, *overrides]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=DEADLINE)
    cache.chmod(0o755)
    assert (done.returncode, sorted(cache.iterdir())) == (1 - is_built, before), done.stderr
    (line,) = done.stderr.splitlines()
    assert line.rstrip(".").endswith("set SPARSE_LLM_CACHE to a folder you can write")
    assert ("2 of 2 layers ran sparse" in done.stdout) == is_built
