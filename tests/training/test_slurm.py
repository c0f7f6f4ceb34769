"""The SLURM script with real torchrun and real ranks. SLURM's three commands are played by shell scripts."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.training.runs import DEADLINE, ROOT, metrics

SLURM = {
    "srun": 'echo $$ >step.pid; shift; exec "$@"',
    "scancel": 'kill -s "${1#--signal=}" "$(cat step.pid)"',
    "scontrol": 'case "$1 $2" in "show job") echo "$JOB";; show*) echo 127.0.0.1;; *) echo "$@" >>scontrol.log;; esac',
}
REQUEUED = f"requeue {os.getpid()}\n"
pytestmark = pytest.mark.slow


def submit(folder, *arguments, stand_ins=SLURM, **variables):
    for name, script in stand_ins.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    (folder / "scontrol.log").touch()
    environment = os.environ | {
        "PATH": os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "SLURM_JOB_ID": str(os.getpid()),
        "SLURM_JOB_NODELIST": "here",
        "SLURM_JOB_NUM_NODES": "1",
        "RANKS_PER_NODE": "2",
        "PET_LOCAL_ADDR": "127.0.0.1",
        "JOB": "JobState=RUNNING PreemptTime=None",
        **variables,
    }
    command = [ROOT / "scripts" / "train.slurm", *arguments]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


@pytest.mark.parametrize("event", ["its time is up", pytest.param("it is pre-empted", marks=pytest.mark.exhaustive)])
def test_the_job_saves_and_requeues_when(tiny, tmp_path, event):
    run = tmp_path / "my run"
    job = submit(tmp_path, *tiny, "train.steps=1e5", "checkpoint.every=0", f"run.dir={run}")
    deadline, rows = time.monotonic() + DEADLINE, run / "metrics.jsonl"
    while job.poll() is None and time.monotonic() < deadline and not (rows.exists() and rows.stat().st_size):
        time.sleep(0.05)
    if event == "its time is up":
        job.send_signal(number := signal.SIGUSR1)
    else:  # with a grace time, SLURM signals the step and not the script
        os.kill(int((tmp_path / "step.pid").read_text()), number := signal.SIGTERM)
    output = job.communicate(timeout=DEADLINE)[0].decode()
    assert f"Stopped by {number.name}" in output
    assert os.listdir(run / "checkpoints") == [f"step-{len(metrics(run))}"]
    assert (tmp_path / "scontrol.log").read_text() == REQUEUED


@pytest.mark.versions
@pytest.mark.parametrize(("seconds", "saves"), [(1, False), (60, True)])
def test_torchrun_waits_as_long_as_it_is_told_for_a_rank_to_save(tmp_path, seconds, saves):
    rank = "trap 'sleep 3; touch saved; exit' TERM; kill -TERM $PPID; while :; do sleep 0.1; done"
    launcher = [sys.executable, "-c", "from sparse_llm.compat import torchrun; torchrun()", "--standalone"]
    command = [*launcher, "--local-addr=127.0.0.1", "--no-python", "sh", "-c", f"sleep 1; {rank}"]
    environment = os.environ | {"TORCH_ELASTIC_SHUTDOWN_TIMEOUT": str(seconds)}
    subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=DEADLINE)
    assert (tmp_path / "saved").exists() == saves


@pytest.mark.exhaustive
def test_an_outage_is_requeued_but_not_for_ever(tiny, tmp_path):
    with socket.socket() as closed:  # bound and not listening, so it refuses
        closed.bind(("127.0.0.1", 0))
        source = f"data.files=http://127.0.0.1:{closed.getsockname()[1]}/text.jsonl"
        for _ in range(2):
            job = submit(tmp_path, *tiny, source, "data.retries=0", "run.dir=run", MAX_OUTAGES="1", RANKS_PER_NODE="1")
            output = job.communicate(timeout=DEADLINE)[0].decode()
            assert (job.returncode, (tmp_path / "scontrol.log").read_text()) == (1, REQUEUED), output
    assert "Not requeued: the data's server was down at every try" in output


@pytest.mark.parametrize(
    ("stop", "variables", "requeued"),
    [
        ("", {}, False),
        ("", {"JOB": "JobState=RUNNING PreemptTime=2026-01-02T03:04:05"}, True),
        ("signal", {}, True),
        ("signal", {"JOB": "JobState=COMPLETING"}, False),
        ("signal", {"SLURM_RESTART_COUNT": "100"}, False),
    ],
)
def test_a_failed_or_cancelled_job_stays_ended(tmp_path, stop, variables, requeued):
    (tmp_path / f"slurm-{os.getpid()}.stops").write_text("signal\n")  # of an earlier start
    stand_ins = SLURM | {"srun": f'printf "%s" "{stop}" >>"$SPARSE_LLM_STOP_FILE"; exit 1'}
    job = submit(tmp_path, stand_ins=stand_ins, **variables)
    job.communicate(timeout=DEADLINE)
    assert (job.returncode, (tmp_path / "scontrol.log").read_text()) == (1, REQUEUED * requeued)
