"""Reading runs, naming them, and choosing among them."""

import json
import random
from statistics import fmean

import numpy as np
import pytest

from sparse_llm.durable import locked
from sparse_llm.report.comparison import compare
from sparse_llm.report.history import read_history
from sparse_llm.report.labels import format_value
from sparse_llm.report.runs import read_runs
from sparse_llm.report.summary import describe
from tests.analysis.folders import NEURONS, write_run


def compared(folder):
    return compare(read_runs([folder]), 0.02)


def test_the_choice_is_the_sparsest_mean_over_seeds_within_the_limit(tmp_path):
    rng, outcomes = random.Random(0), set()
    for trial in range(20):
        means = {}
        for l1 in (0.0, 1e-5, 3e-5, 1e-4):
            results = [(4 + rng.uniform(0, 0.3 if l1 else 0.01), rng.uniform(1, 99)) for _ in range(rng.randint(1, 3))]
            means[l1] = [fmean(column) for column in zip(*results, strict=True)]
            for seed, (loss, nonzeros) in enumerate(results):
                folder = tmp_path / str(trial) / str(rng.random())
                write_run(folder, {"sparsity.l1": l1, "train.seed": seed}, loss=loss, nonzeros=nonzeros, steps=2)
        allowed = sorted((n, l1) for l1, (loss, n) in means.items() if l1 and loss <= 1.02 * means[0][0])
        comparison = compared(tmp_path / str(trial))
        assert [group.runs[0].l1 for group in comparison.chosen] == [l1 for _, l1 in allowed[:1]]
        assert (f"{allowed[0][0] / NEURONS:.2%}" if allowed else "The closest is") in comparison.verdicts[0]
        outcomes.add(bool(allowed))
    assert outcomes == {True, False}


def test_each_variant_meets_the_baseline_that_matches_it(tmp_path):
    l1 = {"sparsity.l1": 2e-5}
    cases = {
        "a": ({}, 3.9, "l1=0", -0.025),
        "b": ({"train.seed": 1, "kernels.backend": "dense"}, 4.1, "l1=0 backend=dense seed=1", 0.025),
        "c": ({"model.activation": "silu"}, 3.8, "l1=0 activation=silu", None),
        "k": ({"model.activation": "relu2"}, 3.0, "l1=0 activation=relu2", 0),
        "d": (l1 | {"sparsity.reinit": 0.1}, 4.08, "l1=2e-5 reinit=0.1", 0.02),
        "e": (l1 | {"sparsity.warmup_steps": 5}, 4.4, "l1=2e-5 sparsity.warmup_steps=5", 0.1),
        "f": ({"model.gated": False}, 5.0, "l1=0 gated=false", 0),
        "g": (l1 | {"model.gated": False}, 5.05, "l1=2e-5 gated=false", 0.01),
        "h": (l1 | {"model.layers": 9}, 3.0, "l1=2e-5 layers=9", None),
        "i": ({"sparsity.target": 0.01}, 4.2, "target=0.01", 0.05),
    }
    for name, (overrides, loss, _, _) in cases.items():
        write_run(tmp_path / name, overrides | {"run.dir": name}, loss=loss, coefficient=7e-5 * (name == "i"))
    write_run(tmp_path / "j", {"train.seed": 2}, loss=9, steps=4, finished=False)
    comparison = compared(tmp_path)
    found = {run.name: (run, group) for group in comparison.groups for run in group.runs}
    for name, (_, _, label, change) in cases.items():
        run, group = found[name]
        assert (comparison.run_labels[run], group.loss_change(run)) == (label, pytest.approx(change))
    assert {group.runs[0].name for group in comparison.chosen} == {"d", "g"}
    assert "no baseline for l1=2e-5 layers=9" in describe(comparison)
    assert found["i"][0].l1 == 7e-5


def test_runs_are_found_once_at_any_depth_and_equal_ones_go_by_folder(tmp_path):
    for name in ("x/run", "y/z/run", ".hidden/run"):
        write_run(tmp_path / name)
    (tmp_path / "y" / "loop").symlink_to(tmp_path)
    runs = read_runs([tmp_path, tmp_path / "x" / "run"])
    assert list(compare(runs, 0.02).run_labels.values()) == ["x/run", "y/z/run"]


def test_every_state_is_shown_as_such(tmp_path):
    for seed, name in enumerate(["running", "torn", "failed", "config", "future", "scores", "no-loss"]):
        steps = {"running": 4, "torn": 6, "failed": 0}.get(name, 10)
        write_run(tmp_path / name, {"train.seed": seed}, steps=steps, finished=steps == 10)
    with (tmp_path / "torn" / "metrics.jsonl").open("a") as file:
        file.write('{"step": 7, "loss/c')
    with (tmp_path / "no-loss" / "metrics.jsonl").open("a") as file:
        file.write('{"step": 10, "val/ce": null}\n')
    (tmp_path / "config" / "config.yaml").write_text("- [")
    (tmp_path / "future" / "run.json").write_text('{"format": 2}')
    (tmp_path / "scores" / "eval.json").write_text('{"tasks": 3}')
    (tmp_path / "scores" / "analysis.json").write_text('{"format": 2}')
    (tmp_path / "torn" / "eval.json").write_text('{"tasks": {}, "mean_acc": null, "settings": {"limit": 5}}')
    with locked(tmp_path / "running" / ".lock"):
        comparison = compared(tmp_path)
    printed = describe(comparison)
    for expected in (
        *("running at 4/10", "stopped at 6/10", "Skipped 1 torn", "before its first step", "config.yaml is missing"),
        *("It has format 2", "eval.json is damaged", "analysis.json has format 2", "no finite validation loss"),
        *("Not evaluated (no eval.json): seed=6.", "(eval.limit): seed=1."),
    ):
        assert expected in printed
    assert {run.name for run in comparison.runs if run.wants_analysis} == {"no-loss"}


def test_a_long_history_is_averaged_and_a_damaged_one_keeps_its_whole_lines():
    lines = [json.dumps({"step": step, "loss/ce": 1 / step}).encode() + b"\n" for step in range(1, 40_001)]
    steps, losses = read_history(lines).curve("loss/ce")
    np.testing.assert_allclose(steps, np.arange(1, 40_001).reshape(200, -1).mean(1))
    np.testing.assert_allclose(losses, (1 / np.arange(1, 40_001)).reshape(200, -1).mean(1))
    rng, whole = random.Random(0), b"".join(lines[:20])
    for cut in rng.sample(range(len(whole)), 100):
        history = read_history([b"\xff\x00\n", b"[]\n", *whole[:cut].splitlines()])
        assert history.step == len(history.curve("loss/ce")[0]) == whole[:cut].count(b"}")


def test_a_value_in_a_label_reads_back_as_itself():
    rng = random.Random(0)
    for value in (float(f"{rng.randint(0, 999)}e{rng.randint(-12, 12)}") for _ in range(500)):
        assert float(format_value(value)) == value
