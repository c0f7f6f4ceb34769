"""Steps that are not finite."""

import os
import shlex
import shutil
import subprocess
from functools import partial

import pytest
import torch

from sparse_llm.storage.checkpoint_format import open_weights
from tests.training.runs import DEADLINE, assert_identical, launch, metrics, weights

pytestmark = pytest.mark.slow


def spoil(steps, rank=0):
    """On one rank, these steps get a gradient that is not a number."""
    from sparse_llm.training.step.learner import Learner

    accumulate, done = Learner.accumulate_gradients, [0]

    def spoilt(self, tokens, l1):
        done[0] += 1
        return accumulate(self, tokens, torch.nan if done[0] in steps and int(os.environ["RANK"]) == rank else l1)

    Learner.accumulate_gradients = spoilt


@pytest.mark.parametrize(("parallel", "optimizer"), [("ddp", "adamw"), ("fsdp", "muon")])
def test_all_ranks_skip_a_step_that_is_bad_on_one(tiny, tmp_path, parallel, optimizer):
    command = (*tiny, f"parallel={parallel}", f"train.optimizer={optimizer}", "train.steps=8", "checkpoint.every=1")
    command += ("checkpoint.keep=null",)
    run = tmp_path / "run"
    ended = launch(*command, f"run.dir={run}", ranks=2, prepare=partial(spoil, {3, 5, 6}, rank=1)).check()
    assert "Step 3 is not finite, and was skipped." in ended.outputs[0]
    assert "Finished 8 steps, of which 3 skipped as not finite." in ended.outputs[0]
    assert [row["optimizer/skipped_steps"] for row in metrics(run)] == [0, 0, 1, 1, 2, 3, 3, 3]
    before, after = (open_weights(run / f"checkpoints/step-{step}") for step in (2, 3))
    assert all(torch.equal(before[name].read(), after[name].read()) for name in before)
    assert all(weight.isfinite().all() for weight in weights(run).values())
    again = shutil.copytree(run, tmp_path / "again", ignore=shutil.ignore_patterns("model", "step-[78]"))
    launch(*command, f"run.dir={again}", ranks=2).check()
    assert_identical(again, run)


def follow(ended, folder, by_shell=True):
    assert set(ended.codes) == {1}, ended.outputs
    message, _, command = ended.outputs[0].splitlines()[-1].partition("at half the learning rate: ")
    if not by_shell:  # which spares a cold start
        return message, launch(*shlex.split(command.partition(" train ")[2])).check().outputs[0]
    done = subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True, timeout=DEADLINE)
    assert done.returncode == 0, done.stdout + done.stderr
    return message, done.stdout


@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [(1, ("sparsity.target=0.1",)), pytest.param(2, ("train.schedule=wsd",), marks=pytest.mark.exhaustive)],
)
def test_several_in_a_row_stop_the_run_with_a_command_that_works(tiny, reference, tmp_path, ranks, overrides):
    run = tmp_path / "it's my run, é"
    command = (*tiny, *overrides, f'run.dir="{run}"')
    ended = launch(*command, ranks=ranks, prepare=partial(spoil, range(13, 99)), env={"LOCAL_WORLD_SIZE": str(ranks)})
    message, output = follow(ended, tmp_path, by_shell=ranks > 1)
    assert "not finite in steps 13 to 15" in message and "from step 10" in message
    assert ("2 ranks" in output) == (ranks == 2)
    stopped, sequel = metrics(run), metrics(tmp_path / f"{run.name}-retry")
    assert [row["step"] for row in sequel] == list(range(11, 21))
    assert [row["data/epoch"] for row in sequel] == pytest.approx(
        [row["data/epoch"] for row in metrics(reference)[10:]]
    )
    assert sequel[0]["loss/ce"] == pytest.approx(stopped[10]["loss/ce"], abs=1e-4)
    assert sequel[0]["sparsity/l1"] == pytest.approx(stopped[10]["sparsity/l1"])
    assert max(row["optimizer/lr"] for row in sequel) == pytest.approx(stopped[10]["optimizer/lr"] / 2)


def ruin_the_weights_in(step):
    from sparse_llm.training.step.learner import Learner

    update = Learner.update
    Learner.update = lambda self, outcome, now, lr: update(self, outcome, now, 1e38 if now == step else lr)


@pytest.mark.parametrize(("step", "way"), [(10, "go on from step 5"), (3, "start anew")])
def test_a_checkpoint_of_the_ruined_weights_is_passed_over(tiny, tmp_path, step, way):
    ended = launch(*tiny, f"run.dir={tmp_path / 'run'}", prepare=partial(ruin_the_weights_in, step))
    assert way in follow(ended, tmp_path, by_shell=False)[0]
    assert metrics(tmp_path / "run-retry")[-1]["optimizer/skipped_steps"] == 0
