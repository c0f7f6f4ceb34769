"""The SLURM script with real torchrun and real ranks. SLURM's three commands are played by shell scripts."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.training.runs import DEADLINE, ROOT, metrics

SLURM = {
    "srun": 'echo $$ >step.pid; shift; exec "$@"',
    "scancel": 'kill -s "${1#--signal=}" "$(cat step.pid)"',
    "scontrol": 'if [ "$1" = show ]; then echo 127.0.0.1; else echo "$@" >>scontrol.log; fi',
}


@pytest.mark.slow
def test_the_job_saves_and_requeues_when_its_time_is_up(tiny, tmp_path):
    for name, script in SLURM.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {
        "PATH": os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "SLURM_JOB_ID": str(os.getpid()),
        "SLURM_JOB_NODELIST": "here",
        "SLURM_JOB_NUM_NODES": "1",
        "RANKS_PER_NODE": "2",
        "PET_LOCAL_ADDR": "127.0.0.1",
    }
    run = tmp_path / "my run"
    command = [ROOT / "scripts" / "train.slurm", *tiny, "train.steps=1e5", "checkpoint.every=0", f"run.dir={run}"]
    job = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    deadline, rows = time.monotonic() + DEADLINE, run / "metrics.jsonl"
    while job.poll() is None and time.monotonic() < deadline and not (rows.exists() and rows.stat().st_size):
        time.sleep(0.05)
    job.send_signal(signal.SIGUSR1)
    output = job.communicate(timeout=DEADLINE)[0].decode()
    assert "Stopped by SIGUSR1" in output
    assert os.listdir(run / "checkpoints") == [f"step-{len(metrics(run))}"]
    assert (tmp_path / "scontrol.log").read_text() == f"requeue {os.getpid()}\n"
