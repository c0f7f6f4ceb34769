"""Running the same command again gives the run that would have been."""

import os
import random
import re
import shutil
import signal
import threading
import time
from functools import partial

import pytest
import torch

from tests.data.hub_server import HubServer, parquet_bytes
from tests.training.runs import (
    TINY,
    after_step,
    assert_identical,
    assert_same_curve,
    documents,
    launch,
    metrics,
    signal_after,
)

pytestmark = pytest.mark.slow


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_at_random(life):
    """Each life gets a few steps further. Odd ones end some way into a step, even ones at a write of a save."""
    rng, fsync = random.Random(life), os.fsync
    writes_left = rng.randint(1, 6)

    def fsync_or_die(descriptor):
        nonlocal writes_left
        if threading.current_thread().name.startswith("checkpoint") and (writes_left := writes_left - 1) == 0:
            die()
        fsync(descriptor)

    timer = threading.Timer(rng.uniform(0, 0.02), die)
    arm = timer.start if life % 2 else partial(setattr, os, "fsync", fsync_or_die)
    after_step(4 * life + rng.randint(1, 4), arm)


@pytest.mark.parametrize("kills", [6, pytest.param(20, marks=pytest.mark.exhaustive)])
def test_kills_change_no_bit(tiny, tmp_path, kills):
    steps = 4 * kills + 20
    command = [*tiny, f"train.steps={steps}", "checkpoint.every=2", "checkpoint.keep=2", "kernels.backend=auto"]
    unbroken, broken = tmp_path / "unbroken", tmp_path / "broken"
    env = {"SPARSE_LLM_MAX_DENSITY": "0.12"}  # the default depends on the processor
    launch(*command, f"run.dir={unbroken}", env=env).check()
    assert {row["kernels/sparse_layers"] for row in metrics(unbroken)} >= {0, 2}
    during_a_save, starts = 0, set()
    for life in range(kills):
        ended = launch(*command, f"run.dir={broken}", prepare=partial(die_at_random, life), env=env)
        assert ended.codes == [-signal.SIGKILL], ended.outputs[0]
        during_a_save += (broken / "checkpoints" / ".partial").exists()
        starts.update(re.findall(r"step-\d+", ended.outputs[0])[:1])
    assert during_a_save >= kills // 4
    assert len(starts) >= kills // 2
    launch(*command, f"run.dir={broken}", env=env).check()
    assert_identical(broken, unbroken)
    assert set(os.listdir(broken / "checkpoints")) == {f"step-{steps}", f"step-{steps - 2}"}


@pytest.mark.parametrize("parallel", [pytest.param("ddp", marks=pytest.mark.exhaustive), "hsdp"])
def test_four_ranks_resume_bit_for_bit(tiny, tmp_path, parallel):
    command = [*tiny, f"parallel={parallel}", "train.shard_size=2"]
    launch(*command, f"run.dir={tmp_path / 'a'}", ranks=4).check()
    shutil.copytree(tmp_path / "a", tmp_path / "b", ignore=shutil.ignore_patterns("model", "step-20", "step-15"))
    assert "step-10" in launch(*command, f"run.dir={tmp_path / 'b'}", ranks=4).check().outputs[0]
    assert_identical(tmp_path / "b", tmp_path / "a")


def record_tokens(folder, then=None):
    from sparse_llm.training.step.learner import Learner

    accumulate = Learner.accumulate_gradients

    def recording(self, tokens, l1):
        rows = torch.cat(self.world.gather(tokens))
        if self.world.rank == 0:
            with folder.with_suffix(".tokens").open("a") as file:
                print(rows.tolist(), file=file)
        return accumulate(self, tokens, l1)

    Learner.accumulate_gradients = recording
    if then is not None:
        then()


def test_signals_save_and_other_ranks_go_on_with_the_same_tokens(tiny, reference, tmp_path):
    run, unbroken = tmp_path / "run", tmp_path / "unbroken"
    launch(*tiny, f"run.dir={unbroken}", prepare=partial(record_tokens, unbroken)).check()
    for ranks, parallel, step, number in [
        (1, "ddp", 3, signal.SIGINT),
        (2, "ddp", 11, signal.SIGTERM),
        (4, "fsdp", 15, signal.SIGUSR1),
    ]:
        prepare = partial(record_tokens, run, partial(signal_after, step, number, rank=ranks - 1))
        ended = launch(*tiny, f"parallel={parallel}", f"run.dir={run}", ranks=ranks, prepare=prepare)
        assert ended.codes == [128 + number] * ranks, ended.outputs
        assert f"Stopped by {number.name} after step {step}," in ended.outputs[0]
        assert (run / "checkpoints" / f"step-{step}").is_dir()
    assert 1 < metrics(run)[10]["data/epoch"] < 2
    launch(*tiny, f"run.dir={run}", prepare=partial(record_tokens, run)).check()
    assert run.with_suffix(".tokens").read_text() == unbroken.with_suffix(".tokens").read_text()
    assert_same_curve(run, reference)


@pytest.mark.parametrize("parallel", ["ddp", "fsdp"])
def test_when_a_rank_dies_the_other_ends_and_the_run_resumes(tiny, reference, tmp_path, parallel):
    command = [*tiny, f"parallel={parallel}", f"run.dir={tmp_path}"]
    ended = launch(*command, ranks=2, prepare=partial(after_step, 11, die, rank=1))
    assert ended.codes == [1, -signal.SIGKILL], ended.outputs
    assert "lost another rank" in ended.outputs[0].splitlines()[-1]
    assert "Traceback" not in ended.outputs[0]
    assert "Resuming from" in launch(*command, ranks=2).check().outputs[0]
    assert_same_curve(tmp_path, reference)


@pytest.fixture
def hub():
    with HubServer() as server:
        files = {f"train-{i}.parquet": parquet_bytes(documents(200, seed=i), rows_per_group=2) for i in range(2)}
        server.publish("owner/text", files)
        yield server


def stream(hub, run, *overrides, **options):
    command = [*TINY, "data=hub", "data.repo=owner/text", f"data.endpoint={hub.url}", "data.stream=true"]
    command += ["data.validation_documents=8", "data.backoff=0.001", "data.prefetch=1", "data.timeout=1"]
    command += ["train.steps=40", "checkpoint.every=0", f"run.dir={run}", *overrides]
    return launch(*command, env={"HF_HUB_DISABLE_IMPLICIT_TOKEN": "1"}, **options)


def wait_for(path):
    while not path.exists():
        time.sleep(0.005)


def ask_for_the_outage(folder):
    (folder / "asked").touch()
    wait_for(folder / "down")


def outage_after_step_3(hub, fault, folder):
    """Gives a `prepare` with which the hub is down for certain before step 4 begins."""

    def go_down():
        wait_for(folder / "asked")
        hub.outage = fault
        (folder / "down").touch()

    threading.Thread(target=go_down, daemon=True).start()
    return partial(after_step, 3, partial(ask_for_the_outage, folder))


def test_faults_and_an_outage_of_the_hub_lose_nothing(hub, tmp_path):
    run, unbroken = tmp_path / "run", tmp_path / "unbroken"
    stream(hub, unbroken, ranks=2).check()

    ended = stream(hub, run, ranks=2, prepare=outage_after_step_3(hub, 503, tmp_path))
    assert ended.codes == [1, 1], ended.outputs
    done = len(metrics(run))
    for output in ended.outputs:
        assert "503" in output.splitlines()[-1]
        assert f"goes on after step {done}." in output.splitlines()[-1]
    assert os.listdir(run / "checkpoints") == [f"step-{done}"]

    hub.outage = None
    hub.fail(429, 500, 503, "stall", "cut", "stall_body", "drop")
    stream(hub, run, ranks=2).check()
    assert {request.fault for request in hub.requests} >= {429, 500, "stall", "cut", "stall_body", "drop"}
    assert_identical(run, unbroken)


def sigterm_once_starved(first):
    from sparse_llm.data.stream.loader import Loader

    first()
    take = Loader.__next__

    def impatient(self):
        timer = threading.Timer(2, os.kill, (os.getpid(), signal.SIGTERM))
        timer.start()
        try:
            return take(self)
        finally:
            timer.cancel()

    Loader.__next__ = impatient


def test_a_signal_saves_a_run_that_is_waiting_for_data(hub, tmp_path):
    prepare = partial(sigterm_once_starved, outage_after_step_3(hub, "stall", tmp_path))
    ended = stream(hub, tmp_path / "run", "data.timeout=3600", prepare=prepare)
    assert ended.codes == [128 + signal.SIGTERM], ended.outputs
    assert os.listdir(tmp_path / "run" / "checkpoints") == [f"step-{len(metrics(tmp_path / 'run'))}"]


def test_a_finished_run_is_left_alone_and_a_lost_export_is_made_again(tiny, reference, tmp_path):
    run = shutil.copytree(reference, tmp_path / "moved")
    assert "already finished" in launch(*tiny, f"run.dir={run}").check().outputs[0]
    shutil.rmtree(run / "model")
    launch(*tiny, f"run.dir={run}").check()
    assert_identical(run, reference)
