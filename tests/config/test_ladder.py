"""`recipe=ladder`, `train.tokens_per_parameter`, and the warnings about schedules."""

import random
from dataclasses import replace

import pytest
import torch

from sparse_llm import load_config
from sparse_llm.config.schedule import schedule_warnings
from sparse_llm.errors import ConfigError
from sparse_llm.model.transformer import Transformer
from sparse_llm.training.step.optimizer import learning_rate


def parameters(config):
    with torch.device("meta"):
        model = Transformer(replace(config.model, vocab_size=config.model.vocab_size or config.data.vocab_size))
    return sum(weight.numel() for weight in model.parameters())


@pytest.mark.parametrize("layers", [1, 5, 32])
@pytest.mark.slow
def test_one_dial_gives_three_mlps_of_one_size_and_length(layers):
    configs = [
        load_config("recipe=ladder", f"model.layers={layers}", f"mlp={mlp}") for mlp in ("dense", "sparse", "grouped")
    ]
    (size,) = set(map(parameters, configs))
    for train in (config.train for config in configs):
        assert abs(train.steps - 20 * size / train.step_tokens) <= 0.5
        assert train.decay_steps == round(0.6 * train.steps)
    assert not [warning for config in configs for warning in schedule_warnings(config)]


def test_32_layers_have_the_papers_block():
    ours, paper = load_config("recipe=ladder", "model.layers=32").model, load_config("recipe=1.5b").model
    assert (ours.hidden_size, ours.heads, ours.neurons) == (paper.hidden_size, paper.heads, paper.neurons)


def test_the_length_is_given_in_one_way_for_any_recipe():
    config = load_config("recipe=small", "train.tokens_per_parameter=3")
    assert (
        config.train.steps == round(3 * parameters(config) / config.train.step_tokens) == config.sparsity.warmup_steps
    )
    train = load_config("recipe=ladder", "train.steps=7").train
    assert (train.steps, train.tokens_per_parameter) == (7, None)
    with pytest.raises(ConfigError, match="leave one of them out"):
        load_config("train.tokens_per_parameter=3", "train.steps=7")


def test_without_l1_the_ladder_has_no_target():
    assert load_config("recipe=ladder", "mlp=grouped", "sparsity.l1=0").sparsity.target is None


def test_an_agents_settings_may_have_dashes():
    dashed = load_config("--recipe=frontier", "--train.lr=1e-05", "--sparsity.target=None", "--model.qk_norm=True")
    assert dashed == load_config("recipe=frontier", "train.lr=1e-5", "sparsity.target=null", "model.qk_norm=true")


def test_a_rate_that_misses_or_passes_its_peak_gets_a_warning():
    rng, config, seen = random.Random(0), load_config("sparsity.warmup_steps=0"), set()
    for _ in range(300):
        schedule, final = rng.choice(["cosine", "wsd"]), rng.choice([0, 0, 0, 2])
        lengths = {"steps": rng.randint(2, 30), "warmup_steps": rng.randint(0, 30), "decay_steps": rng.randint(1, 30)}
        train = replace(config.train, schedule=schedule, lr=1, final_lr=final, **lengths)
        peak = max(learning_rate(train, step) for step in range(1, train.steps + 1))
        is_warned = any(schedule_warnings(replace(config, train=train)))
        assert is_warned == (peak != pytest.approx(1) or bool(final) or train.warmup_steps >= train.steps)
        seen.add(is_warned)
    assert seen == {True, False}
    assert "reaches only 0.0003" in next(schedule_warnings(load_config("sparsity.warmup_steps=800")))
