"""Memory estimates, dry runs and `train.plan_gpu`."""

import re

import pytest

from sparse_llm import load_config
from sparse_llm.cli.main import main
from sparse_llm.training.estimates.memory import checkpoint_bytes, estimate, fitting_overrides
from tests.training.runs import refusal


@pytest.mark.parametrize(
    ("recipe", "ranks", "room", "overrides"),
    [
        ("1.5b", 8, 39.4, "parallel=fsdp"),
        ("1.5b", 1, 39.4, "train.micro_batch_size=1"),
        ("2b", 8, 15, "parallel=fsdp train.micro_batch_size=1"),
        ("2b", 8, 12, "parallel=fsdp train.activation_checkpointing=true"),
        ("2b", 1, 24, ""),
    ],
)
def test_the_overrides_that_are_named_fit(recipe, ranks, room, overrides):
    config = load_config(f"recipe={recipe}")
    assert sum(estimate(config, ranks)) > room
    assert fitting_overrides(config, ranks, room) == overrides.split()
    changed = load_config(f"recipe={recipe}", *overrides.split())
    assert (sum(estimate(changed, ranks)) < room) == bool(overrides)


def test_the_papers_recipes_fit_an_80_gb_gpu():
    for recipe in ("0.5b", "1b", "1.5b", "2b"):
        config = load_config(f"recipe={recipe}")
        assert config.train.micro_batch_size >= 4
        assert sum(estimate(config, 8)) < 0.92 * 79


def test_a_model_too_large_for_the_device_stops_before_anything_is_allocated(tiny, tmp_path, capsys):
    line = refusal(capsys, *tiny, "model.hidden_size=65536", "model.layers=1000", f"run.dir={tmp_path}")
    assert line.startswith("The run needs about") and line.endswith("Use more or larger devices, or a smaller model.")


@pytest.fixture
def plan(capsys, monkeypatch, tmp_path):
    """The dry run's lines, by their first word."""

    def plan(*overrides, gpus=8):
        monkeypatch.setenv("WORLD_SIZE", str(gpus))
        main(["train", "recipe=1.5b", "train.dry_run=true", "train.plan_gpu=h100", *overrides])
        assert not list(tmp_path.iterdir())
        return dict(re.findall(r"^(\S+) +(.*)$", capsys.readouterr().out, re.MULTILINE))

    monkeypatch.chdir(tmp_path)
    return plan


def test_the_plan_of_the_papers_run(plan):
    lines = plan()
    flops = 30_000 * 2**20 * (6 * 1.5394e9 + 12 * 28 * 2048 * 2048)
    assert lines["fit"] == "fits"
    assert float(lines["compute"].split()[0]) == pytest.approx(flops, rel=0.01)
    assert (
        lines["time"].startswith(f"about {flops / (8 * 0.4 * 989e12) / 3600:.1f} hours") and "40% MFU" in lines["time"]
    )
    assert lines["disk"].startswith(f"about {(4 * 12 + 4) * 1.5394e9 / 2**30:.1f} GiB: 4 checkpoints")
    assert lines["sparsity"].startswith("an estimate, not a measurement: 20% to 24% less time")
    assert "120 checkpoints" in plan("checkpoint.keep=null")["disk"]


@pytest.mark.parametrize("overrides", [(), ("train.plan_gpu=a100-40gb",), ("parallel=fsdp",)], ids=str)
def test_the_largest_micro_batch_fits_and_the_next_does_not(plan, overrides):
    largest = int(plan(*overrides)["micro-batch"].rpartition("=")[2])
    assert plan(*overrides, f"train.micro_batch_size={largest}")["fit"] == "fits"
    verdict = plan(*overrides, f"train.micro_batch_size={2 * largest}")["fit"]
    assert verdict.startswith("does not fit. This should fit: ")
    assert (
        plan(*overrides, f"train.micro_batch_size={2 * largest}", *verdict.partition(": ")[2].split())["fit"] == "fits"
    )


def test_a_model_that_no_micro_batch_fits(plan):
    lines = plan("model.layers=200", gpus=1)
    assert lines["fit"].startswith("does not fit. Use more or larger") and lines["micro-batch"] == "none"


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("sparsity.target=0.01", "only below 0.58% active"),
        ("sparsity.l1=0", "every layer will run dense"),
        ("model.activation=silu", "every layer will run dense"),
    ],
)
def test_no_saving_is_promised_where_no_layer_goes_sparse(plan, override, words):
    line = plan(override)["sparsity"]
    assert line.startswith("no saving") and words in line


def test_the_target_that_is_advised_pays(plan):
    advised = re.search(r"use (sparsity.target=\S+) or less", plan("sparsity.target=0.01")["sparsity"])[1]
    assert plan(advised)["sparsity"].startswith("an estimate")


@pytest.mark.slow
def test_a_checkpoint_is_as_large_as_planned(tiny, reference):
    stored = sum(path.stat().st_size for path in reference.glob("checkpoints/step-20/*.distcp"))
    planned = checkpoint_bytes(load_config(*tiny, "model.vocab_size=301"))
    assert planned < stored < planned + 2000 * 3 * 20  # torch's header on each tensor
