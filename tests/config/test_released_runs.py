"""Runs that the releases' own code made, under the commands that made them.

tests/released_runs/N is the working folder of release N. In `1-resumed-by-2`, release 2 went on from step 2.
"""

import itertools
import shutil
from pathlib import Path

import pytest
import torch

import sparse_llm
from sparse_llm.cli.main import main
from tests.training.runs import ROOT, assert_same_curve, metrics, weights

pytestmark = pytest.mark.slow
COMMAND = [
    *("model.layers=1", "model.hidden_size=16", "model.intermediate_size=32", "data=local", "data.files=text.jsonl"),
    *("data.vocab_size=260", "train.steps=6", "train.seq_len=8", "train.warmup_steps=1", "train.dtype=fp32"),
    *("train.device=cpu", "checkpoint.every=2", "eval.tasks=[]"),
]
NAMED = ["recipe=small", "model.heads=4", "run.dir=named"]


@pytest.fixture
def released(tmp_path, monkeypatch):
    """Works in a copy. Gives the command, the run in the copy, and the stored run."""

    def released(release, is_named):
        stored = ROOT / "tests/released_runs" / release
        monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
        (run,) = Path().glob("named" if is_named else "runs/*")
        return [*COMMAND, *(NAMED if is_named else [])], run, stored / run

    return released


@pytest.mark.parametrize(("release", "is_named"), [("1-resumed-by-2", False), *itertools.product("123", (True, False))])
def test_it_resumes_twice_to_the_stored_end(released, release, is_named, capsys):
    command, run, stored = released(release, is_named)
    for undone in ("step-[46]", "step-6"):
        for path in (run / "model", *run.glob(f"checkpoints/{undone}")):
            shutil.rmtree(path)
        main(["train", *command])
        output = capsys.readouterr().out
        assert "Resuming from" in output and ("old settings of its recipe" in output) == release.startswith("1")
    assert metrics(run)[:2] == metrics(stored)[:2]  # speeds too, so these steps were not run again
    assert_same_curve(run, stored)
    torch.testing.assert_close(weights(run), weights(stored), rtol=0, atol=1e-4)
    assert sparse_llm.train(sparse_llm.load_config(*command)).path == run
    assert len(list(Path().glob("runs/*"))) == 1


@pytest.mark.parametrize("is_named", [True, False])
def test_a_run_of_release_2_is_extended(released, is_named):
    command, run, stored = released("2", is_named)
    main(["train", *command, "train.steps=9", f"run.dir={run}"])
    main(["train", *command, "train.steps=9", "sparsity.warmup_steps=6", "run.dir=straight"])
    assert metrics(run)[:2] == metrics(stored)[:2]
    assert_same_curve(run, Path("straight"))
    assert metrics(run / "earlier/steps-6") == metrics(stored)


@pytest.mark.parametrize("is_named", [True, False])
def test_a_run_of_release_1_is_continued_as_its_refusal_says(released, is_named, capsys):
    """That release had only the cosine schedule."""
    command, run, stored = released("1", is_named)
    with pytest.raises(SystemExit):
        main(["train", *command, "train.steps=9", f"run.dir={run}"])
    advice = capsys.readouterr().err.partition("run.dir with ")[2].rstrip(".\n").split()
    config = sparse_llm.load_config(*command, *advice, "run.dir=next")
    first, last = sparse_llm.train(config).metrics[0], metrics(stored)[-1]
    assert first["data/epoch"] > last["data/epoch"] and first["loss/ce"] < metrics(stored)[0]["loss/ce"]
    assert sparse_llm.load_config(*command, *advice, "run.dir=next") == config  # not itself taken for an old run
