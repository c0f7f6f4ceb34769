"""Making a run longer, and going on from one in its data."""

import os
import shutil
import signal
from functools import partial

import pytest
import torch

import sparse_llm
from sparse_llm.training.optimizer import learning_rate
from tests.training.runs import (
    assert_identical,
    compose,
    launch,
    metrics,
    refusal,
    signal_after,
    weights,
    write_documents,
)

SCHEDULE = ("train.schedule=wsd", "train.decay_steps=null")  # the default decay, not the recipe's
WSD = ("train.optimizer=muon", *SCHEDULE, "checkpoint.keep=1", "sparsity.target=0.1")
FOLLOWING = "sparsity.warmup_steps=${train.steps}"


def test_the_rate_rises_stays_and_falls():
    def rates(*overrides):
        train = compose(*SCHEDULE, "train.steps=10", "train.warmup_steps=2", "train.lr=8", *overrides).train
        return [learning_rate(train, step) for step in range(1, 11)]

    assert rates() == [4, 8, 8, 8, 8, 8, 8, 8, 8, 4]
    assert rates("train.decay_steps=4", "train.final_lr=4") == [4, 8, 8, 8, 8, 8, 8, 7, 6, 5]
    assert rates("train.decay_steps=0")[-1] == 8
    small = [
        compose("recipe=small", override).train.decay_steps for override in ("train.steps=50", "train.schedule=cosine")
    ]
    assert small == [30, None]


def test_new_keys_at_their_defaults_leave_the_folders_of_the_first_release():
    assert compose("recipe=0.5b").folder == "runs/0.5b-633e7bbc"
    assert compose("recipe=small_adamw", "run.name=small").folder == "runs/small-86a80263"
    assert compose("recipe=quickstart_adamw", "run.name=quickstart").folder == "runs/quickstart-90a3997d"


@pytest.fixture(scope="module")
def runs(tiny, tmp_path_factory):
    """One of 10 steps, and one that had 25 from the start, with the first one's sparsity lengths."""
    short, straight = (tmp_path_factory.mktemp(name) for name in ("short", "straight"))
    launch(*tiny, *WSD, FOLLOWING, "train.steps=10", f"run.dir={short}").check()
    (short / "eval.json").write_text("{}")
    lengths = ("sparsity.warmup_steps=10", "sparsity.target_steps=7", "train.steps=25")
    launch(*tiny, *WSD, *lengths, f"run.dir={straight}").check()
    return short, straight


def assert_kept(earlier, short):
    torch.testing.assert_close(weights(earlier), weights(short), rtol=0, atol=0)
    assert metrics(earlier) == metrics(short)
    assert (earlier / "eval.json").exists() and not (earlier.parents[1] / "eval.json").exists()


@pytest.mark.slow
def test_a_run_made_longer_twice_is_the_straight_one(tiny, runs, tmp_path):
    short, straight = runs
    assert sorted(os.listdir(short / "checkpoints")) == ["step-10", "step-8"]
    run = shutil.copytree(short, tmp_path / "run")
    command = (*tiny, *WSD, FOLLOWING, f"run.dir={run}")
    assert "from 10 to 15 steps; it goes on after step 8" in launch(*command, "train.steps=15").check().outputs[0]
    launch(*command, "train.steps=25", prepare=partial(signal_after, 14, signal.SIGTERM))
    launch(*command, "train.steps=25").check()
    assert_identical(run, straight)
    assert_kept(run / "earlier/steps-10", short)
    assert sorted(os.listdir(run / "checkpoints")) == ["step-20", "step-25"]
    assert sparse_llm.load(run / "earlier/steps-15").config.hidden_size == 32
    assert "train.steps was 25 and is now 15" in launch(*command, "train.steps=15").outputs[0]


def die_at_rename(count):
    left = [count]

    def or_die(rename, *arguments):
        left[0] -= 1
        if left[0] < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return rename(*arguments)

    os.rename, os.replace = partial(or_die, os.rename), partial(or_die, os.replace)


@pytest.mark.slow
def test_a_kill_at_any_point_of_going_back_changes_nothing(tiny, runs, tmp_path):
    short, straight = runs
    for count in range(100):
        run = shutil.copytree(short, tmp_path / str(count))
        command = (*tiny, *WSD, FOLLOWING, "train.steps=25", f"run.dir={run}")
        ended = launch(*command, prepare=partial(die_at_rename, count))
        assert ended.codes == [-signal.SIGKILL]
        launch(*command).check()
        assert_identical(run, straight)
        assert_kept(run / "earlier/steps-10", short)
        if "Data:" in ended.outputs[0]:
            break
    assert 8 < count < 20


@pytest.mark.slow
def test_an_unfinished_run_is_made_longer_on_two_ranks(tiny, tmp_path):
    command = (*tiny, *WSD, "sparsity.target_steps=7", "parallel=fsdp")
    grown = (*command, f"run.dir={tmp_path / 'grown'}")
    launch(*grown, "train.steps=15", ranks=2, prepare=partial(signal_after, 13, signal.SIGTERM))
    launch(*grown, "train.steps=20", ranks=2).check()
    launch(*command, "train.steps=20", f"run.dir={tmp_path / 'straight'}", ranks=2).check()
    assert_identical(tmp_path / "grown", tmp_path / "straight")


@pytest.mark.slow
def test_what_cannot_be_made_longer_is_refused_and_left_alone(tiny, reference, runs, capsys):
    line = refusal(capsys, *tiny, "train.steps=30", f"run.dir={reference}")
    assert f"train.init_from={reference} train.continue_data=true" in line
    longer = (*tiny, *WSD, FOLLOWING, "train.steps=25", f"run.dir={runs[0]}")
    assert "train.lr was 0.01 and is now 0.5" in refusal(capsys, *longer, "train.lr=0.5")
    assert "use at most 17" in refusal(capsys, *longer, "train.decay_steps=20")
    assert not any((run / "earlier").exists() for run in (reference, runs[0]))


@pytest.mark.slow
def test_a_sequel_goes_on_in_the_data(tiny, tmp_path, capsys):
    """At a rate of 0 the weights stay, so a step's loss tells which batch it read."""
    frozen = (*tiny, "train.lr=0", "sparsity.reinit=0", "checkpoint.every=2")

    def losses(name, *overrides):
        launch(*frozen, *overrides, f"run.dir={tmp_path / name}").check()
        return [row["loss/ce"] for row in metrics(tmp_path / name)]

    def after(origin):
        return "train.steps=3", f"train.init_from={tmp_path / origin}", "train.continue_data=true"

    straight = losses("straight", "train.steps=10")
    losses("first", "train.steps=4")
    assert losses("second", *after("first")) == pytest.approx(straight[4:7], abs=1e-5)
    assert losses("third", *after("second")) == pytest.approx(straight[7:], abs=1e-5)
    assert losses("branch", *after("first/checkpoints/step-2")) == pytest.approx(straight[2:5], abs=1e-5)
    other = f"data.files={write_documents(tmp_path / 'other.jsonl', 30, seed=1)}"
    shutil.copytree(tmp_path / "first/model", tmp_path / "bare")
    for overrides, words in [
        ((*after("first"), other), "needs the same data"),
        ((*after("first"), "train.seed=1"), "add train.seed=0 train.batch_size=8"),
        (after("bare"), "is in no run"),
        (("train.continue_data=true",), "name it with train.init_from"),
    ]:
        assert words in refusal(capsys, *frozen, *overrides, f"run.dir={tmp_path / 'refused'}")
