"""What users do to a run on a cluster: links, signals, moved data, launchers and odd file systems."""

import contextlib
import errno
import fcntl
import json
import multiprocessing
import os
import resource
import shutil
import signal
import time
from functools import partial
from pathlib import Path

import pytest
import torch

import sparse_llm
from sparse_llm.distributed.slurm import first_host
from sparse_llm.errors import SparseLlmError
from sparse_llm.storage.location import locate
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training import results
from sparse_llm.training.checkpoints import Checkpoints
from sparse_llm.training.signals import StopRequest
from tests.training.runs import after_step, assert_identical, launch, metrics, refusal, signal_after, write_documents

SCORING = ["eval.tasks=[heldout]", "eval.limit=2", "eval.every=4"]


class Halt(Exception):
    pass


def train(*overrides, until=None, on_step=None):
    """In this process. Step `until` ends the run before it is logged."""

    def halt(model, row):
        if row["step"] == until:
            raise Halt

    with contextlib.suppress(Halt):
        sparse_llm.train(sparse_llm.load_config(*overrides), on_step or halt)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def link_to(path, place, relative=False):
    place.parent.mkdir(exist_ok=True)
    path.rename(place)
    path.symlink_to(os.path.relpath(place, path.parent) if relative else place)


@pytest.fixture
def scored(tiny, tmp_path):
    return [*tiny, *SCORING, f"data.validation_files={write_documents(tmp_path / 'held-out.jsonl', 40, seed=1)}"]


@pytest.mark.slow
def test_what_a_checkpoint_links_to_is_never_changed(tiny, reference, tmp_path):
    run, archive = RunFolder(tmp_path / "run"), tmp_path / "archive"
    command = [*tiny, "checkpoint.every=2", f"run.dir={run.path}"]
    train(*command, until=7)
    link_to(run.checkpoint(2), archive / "whole")
    for file in run.checkpoint(4).iterdir():
        link_to(file, archive / file.name)
    link_to(run.checkpoint(6), archive / "damaged")
    (archive / "damaged/state.json").write_text("")
    (run.checkpoints / ".partial").symlink_to(archive / "whole")  # as an earlier release left it
    before = contents(archive)
    train(*command)
    assert contents(archive) == before and run.saved_steps() == [16, 18, 20]
    assert not any(path.is_symlink() for path in run.saved_checkpoints())
    assert_identical(run.path, reference)


@pytest.mark.slow
def test_a_run_is_found_and_extended_through_links(tiny, tmp_path):
    run = RunFolder(tmp_path / "run")
    command = [*tiny, "train.schedule=wsd", "train.decay_steps=2", "checkpoint.every=1", f"run.dir={run.path}"]
    train(*command, "train.steps=4")
    link_to(run.checkpoints, tmp_path / "disk/saved")
    link_to(tmp_path / "disk/saved/step-4", tmp_path / "archive/last", relative=True)
    (tmp_path / "best").symlink_to(run.checkpoint(4))
    for name in (run.checkpoint(4), tmp_path / "best"):
        assert (locate(name).run.path, locate(name).step) == (run.path, 4)
    before = contents(tmp_path / "archive")
    train(*command, "train.steps=5")
    earlier = run.earlier_run(4)
    assert locate(earlier.checkpoint(4)).run.path == earlier.path and contents(tmp_path / "archive") == before
    assert earlier.checkpoint(3).resolve().is_relative_to(tmp_path / "disk")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "kept"), [("checkpoint.keep_every=3", [3, 6, 15, 20]), ("checkpoint.keep=null", [5, 15, 20])]
)
def test_a_checkpoint_that_was_kept_for_good_outlasts_later_commands(tiny, tmp_path, first, kept):
    train(*tiny, first, f"run.dir={tmp_path}", until=8)
    train(*tiny, "checkpoint.keep=2", f"run.dir={tmp_path}")
    assert RunFolder(tmp_path).saved_steps() == kept


def endless_scoring(saved):
    """The first rank is signalled while it scores, and the other is waiting for it."""

    def score(model, tasks, config, folder, world):
        if world.rank == 0:
            assert folder.saved_steps() == saved
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(600)
        return world.together(dict)

    results._score = score


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "every", "saved"), [(1, 4, [4]), (2, 3, [3])])
def test_a_due_checkpoint_comes_before_the_scoring_which_a_signal_ends(scored, tmp_path, ranks, every, saved):
    run = RunFolder(tmp_path / "run")
    command = [*scored, f"checkpoint.every={every}", f"run.dir={run.path}"]
    ended = launch(*command, ranks=ranks, prepare=partial(endless_scoring, saved))
    assert ended.codes == [128 + signal.SIGTERM] * ranks and "SIGTERM interrupted it" in ended.outputs[0]
    assert run.saved_steps()[-1] == 4 and [row["step"] for row in metrics(run.path)] == [1, 2, 3, 4]


@pytest.mark.slow
def test_no_failure_of_the_scoring_ends_a_run_and_a_callback_is_in_its_checkpoint(scored, tmp_path, monkeypatch):
    failures = iter([OSError(errno.ENOSPC, "full"), KeyError("a bug"), torch.OutOfMemoryError()])

    def score(*_):
        if failure := next(failures, None):
            raise failure
        return {"tasks": {"heldout": {"acc": 0.5}}}

    def on_step(model, row):
        model.norm.weight.detach().fill_(row.get("eval/heldout/acc", 1))

    monkeypatch.setattr(results, "_score", score)
    monkeypatch.setattr("sparse_llm.training.run.evaluate_run", lambda *_: ({}, False))
    train(*scored, "checkpoint.every=4", f"run.dir={tmp_path / 'run'}", on_step=on_step)
    rows = metrics(tmp_path / "run")
    assert len(rows) == 20 and [row["step"] for row in rows if "eval/heldout/acc" in row] == [16, 20]
    assert sparse_llm.load(tmp_path / "run/checkpoints/step-16").model.norm.weight.eq(0.5).all()


def hang_up():
    from sparse_llm.training.logs.progress import Progress

    def closed(*_):
        raise OSError(errno.EIO, "the terminal has gone")

    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    signal_after(3, signal.SIGHUP)
    Progress.write = closed


@pytest.mark.slow
def test_a_closed_terminal_saves(tiny, tmp_path):
    assert launch(*tiny, f"run.dir={tmp_path}", prepare=hang_up).codes == [128 + signal.SIGHUP]
    assert RunFolder(tmp_path).saved_steps() == [3]


def test_a_forked_child_has_the_handlers_from_before_and_nohup_holds():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with StopRequest() as stop:
            child = multiprocessing.get_context("fork").Process(target=signal.raise_signal, args=[signal.SIGTERM])
            child.start()
            child.join()
            signal.raise_signal(signal.SIGHUP)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert (child.exitcode, stop.signal) == (-signal.SIGTERM, 0)


@pytest.mark.slow
def test_a_named_run_resumes_on_the_same_content_elsewhere_and_on_no_other(tiny, reference, tmp_path, capsys):
    text = Path(tiny[-1].removeprefix("data.files="))
    train(*tiny, f"run.dir={tmp_path / 'run'}", until=8)
    other = tmp_path / "other.jsonl"
    other.write_bytes(text.read_bytes().replace(b"a", b"b"))
    assert "other.jsonl changed" in refusal(capsys, *tiny, f"data.files={other}", f"run.dir={tmp_path / 'run'}")
    for _ in range(2):  # the second time it has finished
        train(*tiny, f"data.files={shutil.copy(text, tmp_path / 'staged.jsonl')}", f"run.dir={tmp_path / 'run'}")
    assert_identical(tmp_path / "run", reference)


def as_srun():
    rank = os.environ.pop("RANK")
    for name in ("WORLD_SIZE", "LOCAL_RANK", "MASTER_ADDR"):
        del os.environ[name]
    os.environ.update(SLURM_PROCID=rank, SLURM_LOCALID=rank, SLURM_STEP_NUM_TASKS="2", SLURM_JOB_ID="7")
    os.environ.update(SLURM_STEP_NODELIST="127.0.0.[1-2]", SLURM_STEP_TASKS_PER_NODE="2(x1)")


@pytest.mark.slow
def test_the_tasks_of_a_plain_srun_are_ranks(tiny, tmp_path):
    ended = launch(*tiny, "train.steps=2", f"run.dir={tmp_path}", ranks=2, prepare=as_srun).check()
    assert "2 ranks with ddp" in ended.outputs[0]


@pytest.mark.parametrize(("hosts", "first"), [("a", "a"), ("a-1,b", "a-1"), ("r[2-3]gpu[07-09,12],b[1]", "r2gpu07")])
def test_the_first_of_slurms_hosts(hosts, first):
    assert first_host(hosts) == first


@pytest.mark.slow
def test_a_rank_that_meets_no_other_says_so(tiny, tmp_path):
    ended = launch(*tiny, "train.timeout_minutes=0.02", f"run.dir={tmp_path}", env={"WORLD_SIZE": "2"})
    assert ended.codes == [1] and "Rank 0 did not meet the others at 127.0.0.1:" in ended.outputs[0]
    assert "Traceback" not in ended.outputs[0]


def failing(number):
    def call(*_):
        raise OSError(number, os.strerror(number))

    return call


@pytest.mark.slow
def test_without_locks_a_run_warns_and_resumes(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    for until in (7, None):
        train(*tiny, f"run.dir={tmp_path}", until=until)
        assert "without locks" in capsys.readouterr().out
    assert len(metrics(tmp_path)) == 20


@pytest.mark.parametrize("more", [[], ["--multirun"]])
def test_a_bucket_is_refused_before_anything_is_written(tiny, tmp_path, monkeypatch, capsys, more):
    monkeypatch.chdir(tmp_path)
    assert "is a URL; name a folder" in refusal(capsys, *more, *tiny, "run.dir=gs://bucket/run")
    assert not os.listdir()


def test_a_mount_that_cannot_rename_folders_is_refused_at_the_first_start(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "rename", failing(errno.EPERM))
    with pytest.raises(SparseLlmError, match="cannot hold a run"):
        train(*tiny, f"run.dir={tmp_path}")
    assert not RunFolder(tmp_path).exists()


@pytest.mark.slow
def test_long_chats_are_counted_and_a_step_without_an_answer_has_no_loss(tiny, tmp_path, capsys):
    rows = [{"prompt": f"{i} " + "ab cd " * (100 if i % 3 else 0), "completion": "b"} for i in range(30)]
    (chats := tmp_path / "chats.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    settings = ["data.loss_on=assistant", "train.batch_size=1", "train.seq_len=32", f"run.dir={tmp_path / 'run'}"]
    train(*tiny, f"data.files={chats}", *settings)
    assert "20 of 30 chats do not fit train.seq_len=32" in capsys.readouterr().out
    seen = {(row["data/counted_tokens"] > 0, row["loss/ce"] is not None) for row in metrics(tmp_path / "run")}
    assert seen == {(True, True), (False, False)} and not metrics(tmp_path / "run")[-1]["optimizer/skipped_steps"]


def no_room_after_step_3():
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    after_step(3, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limit[1])))
    save = Checkpoints.save

    def save_then_make_room(self, *arguments, **options):
        save(self, *arguments, **options)
        self.wait()
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)

    Checkpoints.save = save_then_make_room


@pytest.mark.slow
def test_the_extra_checkpoint_before_the_decay_never_ends_a_run(tiny, tmp_path):
    schedule = ("train.schedule=wsd", "train.steps=5", "train.decay_steps=2")
    ended = launch(*tiny, *schedule, f"run.dir={tmp_path}", prepare=no_room_after_step_3).check()
    assert "Warning: Cannot save step 3" in ended.outputs[0]
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["step-5"]
