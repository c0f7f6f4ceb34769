"""`train.branch_from`."""

import hashlib
import json
import shutil
from collections import Counter
from functools import partial

import pytest
import torch

from sparse_llm import load_config
from sparse_llm.report.comparison import compare
from sparse_llm.report.runs import read_runs
from tests.training.runs import launch, metrics, refusal, weights, write_documents
from tests.training.test_resume import record_tokens

pytestmark = pytest.mark.slow

STEERED = ("train.optimizer=muon", "sparsity.target=0.1", "sparsity.target_per_layer=true", "sparsity.balance=0.5")


def results(run, after=0):
    return [{k: v for k, v in row.items() if not k.startswith("perf/")} for row in metrics(run) if row["step"] > after]


def contents(run):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in run.rglob("*") if path.is_file()}


def rows_read(run, steps=slice(None)):
    batches = run.with_suffix(".tokens").read_text().splitlines()[steps]
    return Counter(tuple(row) for batch in batches for row in json.loads(batch))


def identity(run):
    return json.loads((run / "run.json").read_text())


@pytest.fixture(scope="module")
def parent(tiny, tmp_path_factory):
    run = tmp_path_factory.mktemp("parent") / "run"
    launch(*tiny, *STEERED, "checkpoint.keep=null", f"run.dir={run}", prepare=partial(record_tokens, run)).check()
    return run


def at(run, step):
    return f"train.branch_from={run}/checkpoints/step-{step}"


@pytest.mark.parametrize("repeats_the_command", [False, True])
def test_a_branch_that_changes_nothing_repeats_its_parent(tiny, parent, tmp_path, repeats_the_command):
    before, command = contents(parent), ("recipe=quickstart", *tiny, *STEERED) * repeats_the_command
    ended = launch(*command, at(parent, 10), f"run.dir={tmp_path}").check()
    assert "with the same settings" in ended.outputs[0]
    assert results(tmp_path) == results(parent, after=10)
    torch.testing.assert_close(weights(tmp_path), weights(parent), rtol=0, atol=0)
    assert contents(parent) == before
    assert identity(tmp_path)["id"] != identity(parent)["id"]


def test_a_branch_resumes_without_its_parent(parent, tmp_path):
    copy, run = shutil.copytree(parent, tmp_path / "parent"), tmp_path / "run"
    command = (at(copy, 10), "checkpoint.keep=null", f"run.dir={run}")
    launch(*command).check()
    for path in (copy, run / "model", run / "checkpoints/step-15", run / "checkpoints/step-20"):
        shutil.rmtree(path)
    launch(*command).check()
    assert results(run) == results(parent, after=10)


@pytest.mark.parametrize(("batch", "steps", "ranks"), [(16, 15, 2), (4, 30, 1), (20, 14, 1)])
def test_another_batch_size_neither_repeats_nor_skips_a_token(tiny, tmp_path, batch, steps, ranks):
    text = f"data.files={write_documents(tmp_path / 'text.jsonl', 3000)}"
    trunk, run = tmp_path / "trunk", tmp_path / "run"
    launch(*tiny, text, f"run.dir={trunk}", prepare=partial(record_tokens, trunk)).check()
    changes = (f"train.batch_size={batch}", f"train.steps={steps}", "train.micro_batch_size=4")
    launch(at(trunk, 10), *changes, f"run.dir={run}", ranks=ranks, prepare=partial(record_tokens, run)).check()
    assert rows_read(run) == rows_read(trunk, slice(10, 20))
    assert metrics(run)[-1]["tokens"] == metrics(trunk)[-1]["tokens"] == 20 * 8 * 16


def test_a_branch_changes_a_mixtures_weights_and_its_batch(tiny, tmp_path):
    a, b = (write_documents(tmp_path / f"{seed}.jsonl", 400, seed) for seed in (1, 2))

    def mix(weight):
        return f"data.mix=[{{files:{a},weight:1}},{{files:{b},weight:{weight}}}]"

    trunk, run = tmp_path / "trunk", tmp_path / "run"
    launch(*tiny, "data.files=null", mix(1), f"run.dir={trunk}", prepare=partial(record_tokens, trunk)).check()
    launch(at(trunk, 10), mix(3), "train.batch_size=16", f"run.dir={run}", prepare=partial(record_tokens, run)).check()
    assert metrics(run)[-1]["data/share/1"] == pytest.approx((80 * 0.5 + 160 * 0.75) / 240)
    assert not rows_read(run) & rows_read(trunk, slice(10))
    assert rows_read(trunk, slice(10, 11)) & rows_read(run, slice(1))


def test_a_sweep_of_branches_on_two_ranks_and_its_report(parent, tmp_path):
    fixed = ("sparsity.target=null", "sparsity.target_per_layer=false", "sparsity.l1=0,1e-3")
    launch(at(parent, 15), f"run.dir={tmp_path}", "--multirun", *fixed, ranks=2).check()
    runs = sorted(read_runs([tmp_path]), key=lambda run: run.l1)
    for run, l1 in zip(runs, (0, 1e-3), strict=True):
        first = metrics(run.path)[0]
        assert (first["step"], first["sparsity/l1"]) == (16, l1)  # without the parent's correction
        assert first["loss/ce"] == pytest.approx(metrics(parent)[15]["loss/ce"], abs=1e-4)
        assert list(run.history.steps) == list(range(1, 21))
    assert compare(runs, 1).groups[1].baseline_loss == runs[0].loss


def test_a_branch_may_begin_to_steer_and_to_balance(reference, tmp_path):
    launch(at(reference, 10), *STEERED[1:], "train.lr=1e-3", "train.steps=30", f"run.dir={tmp_path}").check()
    first, before = metrics(tmp_path)[0], metrics(reference)[10]
    assert (first["loss/ce"], first["layer_l1/1"]) == (pytest.approx(before["loss/ce"]), before["sparsity/l1"])
    assert first["optimizer/lr"] < 1e-3 and metrics(tmp_path)[-1]["layer_l1/1"] != first["layer_l1/1"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["train.optimizer=adamw"], 'keep the parent\'s train.optimizer="muon"'),
        (["model.layers=3", "train.seed=1"], "cannot change model.layers, train.seed"),
        (["data=sample"], "cannot change data.name"),
        (["train.steps=10"], "any number above 10"),
        (["train.branch_from={parent}"], "such as"),
        (["train.branch_from={parent}/checkpoints/step-7"], "has kept the steps 5, 10, 15, 20"),
    ],
)
def test_what_a_branch_cannot_be_is_refused(parent, tmp_path, capsys, changes, words):
    changes = [change.format(parent=parent) for change in changes]
    assert words in refusal(capsys, at(parent, 10), *changes, f"run.dir={tmp_path / 'run'}")
    assert not (tmp_path / "run").exists()


def test_a_recipes_l1_warm_up_keeps_its_length_in_a_longer_branch(tiny, tmp_path):
    command = ["recipe=quickstart", *(word for word in tiny if not word.startswith("sparsity.warmup_steps"))]
    launch(*command, f"run.dir={tmp_path}").check()
    assert load_config(*command, at(tmp_path, 10), "train.steps=40").sparsity.warmup_steps == 20
    given = load_config(*command, at(tmp_path, 10), "train.steps=40", "sparsity.warmup_steps=40")
    assert given.sparsity.warmup_steps == 40
