"""Loss against cost, on runs whose costs can be worked out by hand."""

import csv
import math

import pytest

from sparse_llm.cli.main import main
from sparse_llm.report.comparison import compare
from sparse_llm.report.costs import cost_verdicts, ladders
from sparse_llm.report.runs import read_runs
from tests.analysis.folders import write_run

SPARSE = {"sparsity.l1": 1e-4, "model.intermediate_size": 500}


def write_dense(folder, width, loss, speed, name=None, **more):
    overrides = {"model.activation": "silu", "model.intermediate_size": width} | more.pop("overrides", {})
    write_run(folder / (name or str(width)), overrides, loss=loss, nonzeros=width, neurons=width, speed=speed, **more)


@pytest.fixture
def study(tmp_path):
    write_dense(tmp_path, 50, 4.2, 4000)
    write_dense(tmp_path, 100, 4.0, 2000)
    write_dense(tmp_path, 400, 3.6, 500)
    write_dense(tmp_path, 100, 4.1, 1900, "badly tuned", overrides={"train.lr": 1.0})
    write_dense(tmp_path, 200, 3.0, 1000, "deeper", overrides={"model.layers": 9})
    for seed, loss in enumerate((3.7, 3.9)):
        write_run(tmp_path / f"ours{seed}", SPARSE | {"train.seed": seed}, loss=loss, neurons=500, speed=1250)
    return tmp_path


def test_a_sparse_run_meets_the_best_dense_runs_at_its_cost(study):
    (ladder,) = ladders(compare(read_runs([study]), 0.02))
    (ours,) = ladder.sparse
    rows = [9 * 500] * 5 + [500 + 8 * (50 + 10 / step) for step in range(6, 11)]
    assert ours.cost == pytest.approx((30 * 600, 30 * 900, 30 * 1000 * sum(rows), 8))
    assert [point.neurons for point in ladder.dense_line("forward", 10_000)] == [50, 100, 400]
    assert ladder.dense_loss(ours, "forward") == pytest.approx(3.8)  # 200 wide, half way in logarithms
    assert ladder.dense_loss(ours, "training") == pytest.approx(4.0)
    assert ladder.dense_loss(ours, "whole_run") == pytest.approx(4 - 0.4 * math.log(sum(rows) / 90 / 100, 4))
    assert ladder.time_ratio(ours) == pytest.approx(8 / 10)


def test_a_shared_gate_is_charged_for_its_own_rows(study):
    write_run(study / "grouped", SPARSE | {"model.gate_group": 10}, loss=3.7, neurons=500)
    (ladder,) = ladders(compare(read_runs([study]), 0.02))
    (grouped,) = (point for point in ladder.sparse if len(point.group.runs) == 1)
    rows = [3 * (50 + 2 * 500)] * 5 + [50 + 6.2 * (50 + 10 / step) for step in range(6, 11)]
    assert grouped.cost[:3] == pytest.approx((30 * (50 + 2 * 50), 30 * (50 + 2 * 5 + 6 * 50), 30 * 1000 * sum(rows)))


def test_a_shorter_dense_run_counts_in_time_and_not_per_token(study):
    write_dense(study, 800, 3.8, 500, steps=2, overrides={"train.steps": 2})
    (ladder,) = ladders(compare(read_runs([study]), 0.02))
    assert 800 not in [point.neurons for point in ladder.dense_line("forward", 10_000)]
    assert ladder.time_ratio(ladder.sparse[0]) == pytest.approx(8 / 4)


def test_the_dense_line_is_not_extrapolated(tmp_path):
    write_dense(tmp_path, 10, 4.2, 4000)
    write_run(tmp_path / "ours", SPARSE, loss=3.0, neurons=500)
    assert not ladders(compare(read_runs([tmp_path]), 0.02))
    write_dense(tmp_path, 20, 4.1, 3000)
    (verdict,) = cost_verdicts(compare(read_runs([tmp_path]), 0.02))
    assert "unknown" in verdict and "time" not in verdict


@pytest.mark.slow
def test_the_report_has_the_verdict_the_figures_and_the_numbers(study, capsys):
    main(["report", str(study), "--no-analyze"])
    words = "-5.00% in training"
    assert words in capsys.readouterr().out and words in (study / "report/report.html").read_text()
    figures = {path.stem for path in study.glob("report/figures/cost-*.png")}
    assert figures == {"cost-forward", "cost-training", "cost-whole-run", "cost-seconds"}
    with (study / "report/costs.csv").open() as file:
        (ours,) = (row for row in csv.DictReader(file) if row["neurons"] == "500")
    assert (ours["seeds"], float(ours["forward"]), float(ours["dense_loss_at_training"])) == ("2", 18_000, 4.0)
