"""`sparse_llm.train`, from Python."""

import copy
import os
import runpy
import shutil
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import sparse_llm
from sparse_llm.cli.main import main
from tests.training.runs import ROOT, assert_identical, launch, metrics, weights

pytestmark = pytest.mark.slow
EXAMPLE = ROOT / "examples/train_with_callback.py"


def test_it_gives_the_commands_run_and_returns_it_again_when_finished(tiny, reference, tmp_path):
    config = sparse_llm.load_config(*tiny, f"run.dir={tmp_path}")
    run = sparse_llm.train(config)
    assert (run.path, run.metrics) == (tmp_path, metrics(tmp_path))
    assert_identical(tmp_path, reference)
    assert sparse_llm.train(config=config, on_step=lambda *_: 1 / 0) == run


def test_the_callback_sees_each_update_and_what_it_adds_is_logged_across_a_resume(tiny, reference, tmp_path):
    config, seen = sparse_llm.load_config(*tiny, f"run.dir={tmp_path}"), []

    def on_step(model, row):
        seen.append(row["step"])
        if seen == list(range(1, 13)):
            raise KeyError("the callback's own")
        row |= {"mine/sum": model.embedding.sum(), "mine/half": np.float32(0.5), "mine/text": "é", "mine/nan": np.nan}
        del row["step"]

    with pytest.raises(KeyError, match="own"):
        sparse_llm.train(config, on_step)
    rows = sparse_llm.train(config, on_step).metrics
    assert seen == [*range(1, 13), *range(11, 21)]
    assert [(row["step"], row["mine/half"], row["mine/text"], row["mine/nan"]) for row in rows] == [
        (step, 0.5, "é", None) for step in range(1, 21)
    ]
    assert rows[-1]["mine/sum"] == weights(reference)["model.embed_tokens.weight"].sum().item()
    main(["report", str(tmp_path), "--no-analyze"])


@pytest.mark.parametrize("setting", ["train.dtype=bf16", "train.activation_checkpointing=true"])
def test_a_callback_may_copy_the_model_and_run_a_backward_pass(tiny, tmp_path, setting, caplog):
    tokens, kept = torch.arange(16)[None], []

    def on_step(model, row):
        if row["step"] == 1:
            kept.extend([copy.deepcopy(model), model(tokens)[0].detach()])
        assert kept[0](tokens)[0].equal(kept[1])
        model.eval()(tokens)[0].sum().backward()
        row |= {"step": -1, "gradient": model.embedding.grad[0, 0]}

    for name, callback in (("plain", None), ("watched", on_step)):
        sparse_llm.train(
            sparse_llm.load_config(*tiny, setting, "train.steps=4", f"run.dir={tmp_path / name}"), callback
        )
    torch.testing.assert_close(weights(tmp_path / "watched"), weights(tmp_path / "plain"), rtol=0, atol=0)
    rows = metrics(tmp_path / "watched")
    assert [(row["step"], row["callback/step"], row["gradient"] != 0) for row in rows] == [
        (step, -1, True) for step in range(1, 5)
    ]
    assert caplog.text.count("metrics['step'] is the trainer's own") == 1


def train_and_freeze(arguments):
    def on_step(model, row):
        frozen = [model.blocks[0].mlp.gate, model.norm.weight]
        for weight in frozen if row["step"] in (7, 13) else ():
            weight.requires_grad_(row["step"] == 13)
        row["frozen"] = sum(weight.detach().square().sum() for weight in frozen)
        model(torch.arange(8)[None])[0].sum().backward()

    sparse_llm.train(sparse_llm.load_config(*arguments[1:]), on_step)


@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [(1, "train.optimizer=muon train.dtype=bf16"), (2, "parallel=ddp"), (2, "parallel=fsdp train.optimizer=muon")],
)
def test_frozen_weights_stay_as_they_are_and_frozen_across_a_resume(tiny, tmp_path, ranks, overrides):
    command, run, resumed = [*tiny, *overrides.split()], tmp_path / "run", tmp_path / "resumed"
    launch(*command, f"run.dir={run}", ranks=ranks, job=train_and_freeze).check()
    sums = [row["frozen"] for row in metrics(run)]
    assert len(set(sums[6:13])) == 1 and len(set(sums)) == 20 - 6
    shutil.copytree(run, resumed, ignore=shutil.ignore_patterns("model", "step-15", "step-20"))
    launch(*command, f"run.dir={resumed}", ranks=ranks, job=train_and_freeze).check()
    assert_identical(resumed, run)


def test_errors_are_exceptions(tiny, reference, tmp_path):
    config = sparse_llm.load_config(*tiny, f"run.dir={tmp_path}")
    for wrong, on_step, words in [
        (replace(config, train=replace(config.train, lr=-1)), None, "train.lr=-1 is out of range"),
        (replace(config, data=replace(config.data, files="missing.txt")), None, "missing.txt"),
        (sparse_llm.load_config(*tiny, "train.seed=1", f"run.dir={reference}"), None, "train.seed was 0"),
        ("recipe=small", None, "load_config"),
        (config, lambda model, _: setattr(model.norm, "weight", torch.nn.Parameter(torch.ones(32))), "in place"),
        (config, lambda _, row: row.update(many=torch.ones(2)), r"metrics\['many'\]"),
    ]:
        with pytest.raises(sparse_llm.SparseLlmError, match=words):
            sparse_llm.train(wrong, on_step)


def run_the_example(arguments):
    sys.argv = [str(EXAMPLE), *arguments[1:]]
    runpy.run_path(sys.argv[0], run_name="__main__")


def test_the_example_gives_the_same_on_one_rank_and_on_two(tiny, tmp_path):
    assert len(EXAMPLE.read_text().splitlines()) < 15
    for name, ranks in (("one", 1), ("two", 2)):
        launch(*tiny, "train.steps=5", f"run.dir={tmp_path / name}", ranks=ranks, job=run_the_example).check()
    one, two = ([row["weights/gate_norm"] for row in metrics(tmp_path / name)] for name in ("one", "two"))
    assert len(set(one)) == 5 and two == pytest.approx(one, rel=1e-4)


def train_with_a_probe(arguments):
    def probe(model, row):
        with torch.no_grad():
            row["probe/logit"] = model(torch.ones(1, 4, dtype=torch.int64))[0].max()
        row["probe/norm"] = model.blocks[0].mlp.gate.norm()

    sparse_llm.train(sparse_llm.load_config(*arguments[1:]), probe)


def test_a_callback_can_run_and_measure_a_sharded_model(tiny, reference, tmp_path):
    launch(*tiny, "parallel=fsdp", f"run.dir={tmp_path}", ranks=2, job=train_with_a_probe).check()
    torch.testing.assert_close(weights(tmp_path), weights(reference), rtol=0, atol=1e-3)
    last, model = metrics(tmp_path)[-1], sparse_llm.load(tmp_path, "dense", dtype=torch.float32)
    assert last["probe/logit"] == pytest.approx(model(torch.ones(1, 4, dtype=torch.int64)).logits.max().item(), 1e-4)
    assert last["probe/norm"] == pytest.approx(model.model.layers[0].mlp.gate_proj.weight.norm().item(), 1e-4)


def fail_on_rank_one(error):
    def fail_here():
        if os.environ["RANK"] == "1":
            raise error

    from sparse_llm.training import start

    open_corpus = start.open_corpus
    start.open_corpus = lambda *arguments: fail_here() or open_corpus(*arguments)


@pytest.mark.parametrize("switch", ["", "1"])
def test_an_error_on_one_rank_is_one_line_and_a_switch_shows_where_it_arose(tiny, tmp_path, switch):
    prepare = partial(fail_on_rank_one, OSError("no such disk"))
    ended = launch(*tiny, f"run.dir={tmp_path}", ranks=2, prepare=prepare, env={"SPARSE_LLM_TRACEBACK": switch})
    assert ended.codes == [1, 1]
    for output in ended.outputs:
        assert output.splitlines()[-1].startswith("On rank 1: no such disk")
        assert ("Traceback" in output) == ("in fail_here" in output) == bool(switch)


def test_a_bug_on_one_rank_shows_its_traceback_there_and_ends_the_others(tiny, tmp_path):
    ended = launch(*tiny, f"run.dir={tmp_path}", ranks=2, prepare=partial(fail_on_rank_one, KeyError("bug")))
    assert ended.codes == [1, 1]
    assert ended.outputs[0].splitlines()[-1] == "On rank 1: KeyError: 'bug'"
    assert "in fail_here" in ended.outputs[1]
