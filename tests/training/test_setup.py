"""What `auto` comes to: the same on all ranks and after a resume, and told truly."""

import json
import os
import signal
import subprocess
import sys
from functools import partial

import pytest
import torch

from sparse_llm.training import memory, setup, world
from sparse_llm.training.dry_run import estimate
from tests.training.runs import DEADLINE, ROOT, assert_same_curve, compose, launch, metrics, refusal, signal_after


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
        world._choose_device = lambda _: torch.device("cuda", 0)


@pytest.mark.slow
def test_ranks_with_and_without_a_gpu_stop_with_one_line(tiny, tmp_path):
    ended = launch(*tiny, f"run.dir={tmp_path}", ranks=2, prepare=rank_one_sees_a_gpu)
    assert ended.codes == [1, 1]
    assert set(ended.outputs) == {"Rank 0 sees no GPU, and others do; repair its node, or leave it out.\n"}


def unlike_ranks_that_stop():
    on_rank_one(SPARSE_LLM_MAX_DENSITY="0")
    setup.bf16_is_fast = lambda _: os.environ["RANK"] == "0"
    signal_after(3, signal.SIGTERM)


@pytest.mark.slow
def test_ranks_and_resumes_keep_the_first_crossing_and_one_dtype(tiny, tmp_path):
    arguments = (*tiny, "kernels.backend=auto", "train.dtype=auto", f"run.dir={tmp_path}")
    first = launch(*arguments, ranks=2, prepare=unlike_ranks_that_stop, env={"SPARSE_LLM_MAX_DENSITY": "0.9"})
    assert "float32, kernels cpu for layers up to 90% active" in first.outputs[0]
    second = launch(*arguments, prepare=no_bf16, env={"SPARSE_LLM_MAX_DENSITY": "0"}).check()
    assert "keeps the limit of active neurons that it began with, not 0%" in second.outputs[0]
    assert {row["kernels/sparse_layers"] for row in metrics(tmp_path)} == {2}
    assert recorded(tmp_path)["max_density"] == 0.9


def no_bf16():
    setup.bf16_is_fast = lambda _: False


def as_on_a_gpu_whose_compiler_is_broken():
    import torch._inductor.config

    setup.compiles_by_default = lambda _: True
    torch._inductor.config.cpp.cxx = (None, "no-such-compiler")
    torch._inductor.config.force_disable_caches = True


@pytest.mark.slow
@pytest.mark.parametrize("wish", ["null", "true"])
def test_where_compiling_fails_the_default_runs_eagerly_and_a_demand_stops(tiny, reference, tmp_path, wish):
    ended = launch(*tiny, f"train.compile={wish}", f"run.dir={tmp_path}", prepare=as_on_a_gpu_whose_compiler_is_broken)
    if wish == "true":
        assert ended.codes == [1]
        assert ended.outputs[0].splitlines()[-1].startswith("train.compile=true cannot be met: torch.compile does not")
    else:
        assert "eager since torch.compile does not build" in ended.check().outputs[0]
        assert_same_curve(tmp_path, reference)


def test_silu_is_dense_under_auto_and_refused_otherwise(tiny, capsys):
    config = compose(*tiny, "model.activation=silu", "kernels.backend=auto")
    assert setup.agree(config, world.World(0, 1, torch.device("cpu"))).describe_kernels() == "dense (silu has no zeros)"
    assert "use kernels.backend=dense" in refusal(capsys, *tiny, "model.activation=silu")


@pytest.mark.slow
@pytest.mark.parametrize("is_built", [True, False])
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


@pytest.mark.parametrize(
    ("recipe", "ranks", "room", "overrides"),
    [
        ("1.5b", 8, 39.4, "parallel=fsdp"),
        ("1.5b", 1, 39.4, "train.micro_batch_size=1"),
        ("2b", 8, 15, "parallel=fsdp train.micro_batch_size=1"),
        ("2b", 8, 12, "parallel=fsdp train.activation_checkpointing=true"),
        ("2b", 1, 24, ""),
    ],
)
def test_the_overrides_that_are_named_fit(recipe, ranks, room, overrides):
    config = compose(f"recipe={recipe}")
    assert sum(estimate(config, config.model, ranks)) > room
    assert memory.fitting_overrides(config, config.model, ranks, room) == overrides.split()
    changed = compose(f"recipe={recipe}", *overrides.split())
    assert (sum(estimate(changed, changed.model, ranks)) < room) == bool(overrides)


def test_the_papers_recipes_fit_an_80_gb_gpu():
    for recipe in ("0.5b", "1b", "1.5b", "2b"):
        config = compose(f"recipe={recipe}")
        assert config.train.micro_batch_size >= 4
        assert sum(estimate(config, config.model, 8)) < 0.92 * 79


def test_a_model_too_large_for_the_device_stops_before_anything_is_allocated(tiny, tmp_path, capsys):
    line = refusal(capsys, *tiny, "model.hidden_size=65536", "model.layers=1000", f"run.dir={tmp_path}")
    assert line.startswith("The run needs about") and line.endswith("Use more or larger devices, or a smaller model.")
