"""`--multirun`: alone, under torchrun and through submitit."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest
import yaml

from tests.training.runs import (
    DEADLINE,
    ROOT,
    assert_identical,
    assert_same_curve,
    launch,
    metrics,
    signal_after,
    write_documents,
)

pytestmark = pytest.mark.slow


def runs_by(sweep, section, key):
    return {yaml.safe_load(path.read_text())[section][key]: path.parent for path in sweep.glob("*/config.yaml")}


def test_failures_do_not_end_a_sweep_and_leave_no_trace_in_later_jobs(tiny, reference, tmp_path):
    command = ["--multirun", *tiny, "train.lr=1e30,fast,-1,1e-2", f"run.dir={tmp_path}"]
    ended = launch(*command)
    assert ended.codes == [1]
    causes = ("Job 1 failed. The loss or its gradient", 'Job 2 failed. train.lr="fast"', "Job 3 failed. train.lr=-1")
    for words in (*causes, "The sweep has"):
        assert words in ended.outputs[0]
    assert "Traceback" not in ended.outputs[0]
    assert_identical(runs_by(tmp_path, "train", "lr")[1e-2], reference)


def test_a_signal_ends_the_whole_sweep_and_more_values_reuse_its_runs(tiny, reference, tmp_path):
    command = ["--multirun", *tiny, f"run.dir={tmp_path}"]
    assert launch(*command, "sparsity.l1=3e-4,0", prepare=partial(signal_after, 7, signal.SIGTERM)).codes == [143]
    assert list(runs_by(tmp_path, "sparsity", "l1")) == [3e-4]
    assert launch(*command, "sparsity.l1=0,3e-4").check().outputs[0].count("Resuming from") == 1
    assert_identical(runs_by(tmp_path, "sparsity", "l1")[3e-4], reference)


def test_a_killed_sweep_under_torchrun_goes_on_to_a_full_report(tiny, tmp_path):
    sweep, held_out = tmp_path / "it's a sweep", write_documents(tmp_path / "held-out.jsonl", 40, seed=1)
    command = [ROOT / "scripts/sweep_l1.sh", sweep, *tiny, "sparsity.l1=0,3e-4,1e-3"]
    command += ["eval.tasks=[heldout]", "eval.limit=8", f"data.validation_files={held_out}"]
    environment = {**os.environ, "RANKS": "2", "PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}
    options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with psutil.Popen(command, **options) as first:
        try:
            deadline = time.monotonic() + DEADLINE
            while len({path.parent for path in sweep.glob("*/checkpoints/step-*")}) < 2:
                assert first.poll() is None and time.monotonic() < deadline
                time.sleep(0.005)
        finally:
            for process in [first, *first.children(recursive=True)]:
                process.kill()
    finished = runs_by(sweep, "sparsity", "l1")[0]
    before = {path: path.stat().st_mtime_ns for path in (finished / "eval.json", finished / "metrics.jsonl")}
    assert len(list(sweep.glob("*/model"))) == 1

    second = subprocess.run(command, text=True, timeout=DEADLINE, **options)
    assert second.returncode == 0, second.stdout
    assert second.stdout.count("has already finished") == second.stdout.count("Resuming from") == 1
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert [row["step"] for row in metrics(runs_by(sweep, "sparsity", "l1")[3e-4])] == list(range(1, 21))
    with (sweep / "report/runs.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(float(row["l1"]), row["status"]) for row in rows] == [(l1, "finished") for l1 in (0, 3e-4, 1e-3)]
    assert all(row["mean_acc"] and row["mlp_speedup"] for row in rows)
    assert (sweep / "report/report.html").exists()
    assert set(tmp_path.iterdir()) == {sweep, held_out}


def test_submitit_tasks_become_the_ranks_of_one_run(tiny, reference, tmp_path):
    command = [sys.executable, ROOT / "train.py", "--multirun", *tiny, "run.dir=sweep"]
    command += ["hydra/launcher=submitit_local", "hydra.launcher.tasks_per_node=2"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=DEADLINE)
    assert result.returncode == 0, result.stderr
    assert "2 ranks with ddp" in "".join(path.read_text() for path in tmp_path.glob("sweep/.submitit/**/*.out"))
    (run,) = runs_by(tmp_path / "sweep", "sparsity", "l1").values()
    assert_same_curve(run, reference)


def as_if_submitit_warned():
    import submitit  # noqa: F401

    os.environ |= {"SUBMITIT_EXECUTOR": "local", "SUBMITIT_LOCAL_JOB_ID": "1", "SUBMITIT_LOCAL_NTASKS": "1"}
    signal.signal(signal.SIGUSR2, lambda *_: sys.exit(77))
    signal_after(7, signal.SIGUSR2)


def test_submitit_gets_its_warning_after_the_run_has_saved(tiny, tmp_path):
    assert launch("--multirun", *tiny, f"run.dir={tmp_path}", prepare=as_if_submitit_warned).codes == [77]
    (run,) = runs_by(tmp_path, "sparsity", "l1").values()
    assert json.loads((run / "checkpoints/step-7/state.json").read_text())["step"] == len(metrics(run)) == 7
