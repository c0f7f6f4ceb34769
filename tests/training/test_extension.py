"""Extending a run, and continuing from one in its data."""

import os
import shutil
import signal
from functools import partial
from unittest.mock import Mock

import pytest
import torch

import sparse_llm
from sparse_llm import load_config
from sparse_llm.cli.main import main
from sparse_llm.errors import Stopped
from sparse_llm.ops import KernelError
from sparse_llm.training.step.optimizer import learning_rate
from tests.training.runs import (
    TINY,
    assert_identical,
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
        train = load_config(*SCHEDULE, "train.steps=10", "train.warmup_steps=2", "train.lr=8", *overrides).train
        return [learning_rate(train, step) for step in range(1, 11)]

    assert rates() == [4, 8, 8, 8, 8, 8, 8, 8, 8, 4]
    assert rates("train.decay_steps=4", "train.final_lr=4") == [4, 8, 8, 8, 8, 8, 8, 7, 6, 5]
    assert rates("train.decay_steps=0")[-1] == 8
    small = [
        load_config("recipe=small", override).train.decay_steps
        for override in ("train.steps=50", "train.schedule=cosine")
    ]
    assert small == [30, None]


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
@pytest.mark.parametrize("stride", [4, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_a_kill_at_any_point_of_going_back_changes_nothing(tiny, runs, tmp_path, stride):
    short, straight = runs
    for count in range(stride - 1, 100, stride):
        run = shutil.copytree(short, tmp_path / str(count))
        command = (*tiny, *WSD, FOLLOWING, "train.steps=25", f"run.dir={run}")
        ended = launch(*command, prepare=partial(die_at_rename, count))
        assert ended.codes == [-signal.SIGKILL]
        launch(*command).check()
        assert_identical(run, straight)
        assert_kept(run / "earlier/steps-10", short)
        if "Training" in ended.outputs[0]:
            break
    assert 8 < count < 24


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
    doubled = losses("doubled", *after("first"), "train.batch_size=16")
    assert doubled == pytest.approx([(straight[i] + straight[i + 1]) / 2 for i in (4, 6, 8)], abs=1e-5)
    other = f"data.files={write_documents(tmp_path / 'other.jsonl', 30, seed=1)}"
    shutil.copytree(tmp_path / "first/model", tmp_path / "bare")
    for overrides, words in [
        ((*after("first"), other), "needs the same data"),
        ((*after("first"), "train.seed=1"), "add train.seed=0"),
        (after("bare"), "is in no run"),
        (("train.continue_data=true",), "name it with train.init_from"),
    ]:
        assert words in refusal(capsys, *frozen, *overrides, f"run.dir={tmp_path / 'refused'}")


def contents(run):
    return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


def change_the_text(run, monkeypatch):
    write_documents(run.parent / "text.jsonl", 41)


def damage_the_checkpoint_before_the_decay(run, monkeypatch):
    (run / "checkpoints/step-8/state.json").write_text("{}")


def take_the_compiler_away(run, monkeypatch):
    monkeypatch.setattr("sparse_llm.training.runtime.resolve_backend", Mock(side_effect=KernelError("no compiler")))


def take_the_memory_away(run, monkeypatch):
    monkeypatch.setattr("sparse_llm.training.runtime.memory_gib", lambda _: 0.0)


@pytest.fixture
def finished(tmp_path, monkeypatch):
    """A run of 10 steps on text of its own, and its command."""
    monkeypatch.chdir(tmp_path)
    write_documents(tmp_path / "text.jsonl", 40)
    command = (*TINY, "data.files=text.jsonl", *WSD, FOLLOWING, "run.dir=run")
    main(["train", *command, "train.steps=10"])
    return tmp_path / "run", command


@pytest.mark.slow
@pytest.mark.parametrize(
    "obstacle", [change_the_text, damage_the_checkpoint_before_the_decay, take_the_compiler_away, take_the_memory_away]
)
def test_a_refused_extension_has_touched_nothing(finished, obstacle, monkeypatch, capsys):
    run, command = finished
    obstacle(run, monkeypatch)
    before = contents(run)
    refusal(capsys, *command, "train.steps=15", "checkpoint.every=1")
    assert contents(run) == before


@pytest.mark.slow
def test_every_score_moves_with_the_weights_that_it_describes(finished):
    run, command = finished
    moved = ["eval.json", "eval.2.json", "eval-int8.json", "eval-int8.2.json", "eval-step-10.2.json"]
    moved += ["eval-step-10-int8.json", "eval-step-9.json"]  # of a checkpoint that has since been pruned
    stay = ["eval-step-8.json", "eval-step-8-int8.json", "evaluation-notes.json"]
    for name in moved + stay:
        (run / name).write_text("{}")
    main(["train", *command, "train.steps=15"])
    assert {path.name for path in run.glob("eval*")} == set(stay)
    assert {path.name for path in run.glob("earlier/steps-10/eval*")} == set(moved)


def stop_after(step):
    return lambda _, row: row["step"] == step and signal.raise_signal(signal.SIGTERM)


@pytest.mark.slow
@pytest.mark.parametrize("noticed", [12, 23])
def test_a_mistyped_length_is_corrected(tiny, runs, tmp_path, noticed):
    short, straight = runs
    run = shutil.copytree(short, tmp_path / "run")
    command = (*tiny, *WSD, FOLLOWING, f"run.dir={run}", "checkpoint.keep=3")
    with pytest.raises(Stopped):
        sparse_llm.train(load_config(*command, "train.steps=2500"), stop_after(noticed))
    main(["train", *command, "train.steps=25"])
    assert_identical(run, straight)
    assert_kept(run / "earlier/steps-10", short)
    assert (run / "earlier/steps-2500/checkpoints/step-23").exists() == (noticed == 23)


@pytest.mark.slow
def test_a_length_that_no_checkpoint_leads_to_is_refused_with_a_way_out(finished, capsys):
    run, command = finished
    with pytest.raises(Stopped):
        sparse_llm.train(load_config(*command, "train.steps=2500"), stop_after(23))
    before = contents(run)
    assert refusal(capsys, *command, "train.steps=25").endswith("for train.decay_steps use at most 2.")
    assert "sparsity.warmup_steps was 10 and is now 5" in refusal(capsys, *command, "train.steps=5")
    assert contents(run) == before
    main(["train", *command, "train.steps=25", "train.decay_steps=2"])
    assert len(metrics(run)) == 25


@pytest.mark.slow
def test_two_earlier_runs_of_one_length_are_both_kept(finished):
    run, command = finished
    first = weights(run)
    with pytest.raises(Stopped):
        sparse_llm.train(load_config(*command, "train.steps=2500"), stop_after(9))
    main(["train", *command, "train.steps=10", "train.decay_steps=1"])
    second = weights(run)
    main(["train", *command, "train.steps=15"])
    for name, expected in (("steps-10", first), ("steps-10.2", second)):
        torch.testing.assert_close(weights(run / "earlier" / name), expected, rtol=0, atol=0)
