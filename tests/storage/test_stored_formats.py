"""Run folders as releases wrote them. A new format adds a folder to fixtures/, and no old one ever changes."""

import json
import re
import shutil
from pathlib import Path

import pytest
import torch
import yaml

import sparse_llm
from sparse_llm.cli.main import main
from tests.training.runs import assert_same_curve, metrics, weights

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=sorted(path.name for path in FIXTURES.iterdir()))
def stored(request, tmp_path, monkeypatch):
    """The fixture's own run. The test works in a copy."""
    monkeypatch.chdir(shutil.copytree(FIXTURES / request.param, tmp_path / "copy"))
    return FIXTURES / request.param / "run"


def overrides(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from overrides(value, f"{prefix}{key}.")
        else:
            yield f"++{prefix}{key}=" + re.sub(r'"(\w+)":', r"\1:", json.dumps(value))  # Hydra's keys are bare


def test_it_resumes_to_the_stored_end(stored):
    for finished in ("model", "checkpoints/step-10"):
        shutil.rmtree(Path("run", finished))
    main(["train", *overrides(yaml.safe_load((stored / "config.yaml").read_text())), "eval.tasks=[]"])
    assert metrics(Path("run"))[:5] == metrics(stored)[:5]  # speeds too, so these steps were not run again
    assert_same_curve(Path("run"), stored)
    torch.testing.assert_close(weights(Path("run")), weights(stored), rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", ["run", "run/checkpoints/step-10"])
def test_it_evaluates_to_the_stored_scores(stored, checkpoint):
    main(["evaluate", f"checkpoint={checkpoint}", "eval.tasks=[heldout]", "dtype=fp32", "output=again.json"])
    again, before = (json.loads(path.read_text()) for path in (Path("again.json"), stored / "eval.json"))
    assert again["tasks"]["heldout"] == pytest.approx(before["tasks"]["heldout"])
    assert again["layer_nonzeros"] == pytest.approx(before["layer_nonzeros"], rel=1e-3)


@pytest.mark.slow
def test_it_loads_and_reports(stored, capsys):
    torch.testing.assert_close(
        sparse_llm.load("run/checkpoints/step-10").state_dict(), sparse_llm.load("run").state_dict()
    )
    main(["report", "run", "--no-analyze"])
    assert f"{metrics(stored)[-1]['val/ce']:.4f}" in capsys.readouterr().out
    assert len(Path("run/report/layers.csv").read_text().splitlines()) == 3


@pytest.mark.slow
def test_a_bf16_run_of_format_1_is_told_of_the_whole_penalty_once(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "format-1", tmp_path / "copy"))
    settings = yaml.safe_load(Path("run/config.yaml").read_text())
    settings["train"]["dtype"] = "bf16"
    Path("run/config.yaml").write_text(yaml.safe_dump(settings))
    for is_told in (True, False):
        for finished in ("model", "checkpoints/step-10"):
            shutil.rmtree(Path("run", finished))
        main(["train", *overrides(settings), "eval.tasks=[]", "checkpoint.every=1"])
        assert ("bf16 lost up to half of the L1 gradient" in capsys.readouterr().out) == is_told
