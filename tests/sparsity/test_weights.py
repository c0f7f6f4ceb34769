"""Weights on the penalty of each neuron and layer, against stock transformers in float64."""

import math
import signal
from functools import partial

import pytest
import torch
import torch.nn.functional as F

from sparse_llm import load_config
from sparse_llm.errors import ConfigError
from sparse_llm.sparsity.neuron_weights import FiringRates
from sparse_llm.storage.huggingface import stock_name, write_model
from tests.model.test_transformer import relative_error
from tests.training.runs import (
    TINY,
    assert_identical,
    assert_same_curve,
    launch,
    metrics,
    signal_after,
    write_documents,
)
from tests.training.test_step import L1, TOKENS, gradients, learner

WEIGHTS = ("sparsity.balance=0.5", "sparsity.weight_by_norm=true", "sparsity.layer_weights=[0.5,3]")
RATES = torch.rand(2, 98, generator=torch.Generator().manual_seed(0)) * 0.9 + 0.1


def exact(model, folder, power, by_norm, factors):
    """The stock model with the gradients of the loss as the docs state it, each layer's term, and the firings."""
    from transformers import AutoModelForCausalLM

    write_model(folder, model.config, model.state_dict(), context=16)
    stock, hidden = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64), []
    downs = [layer.mlp.down_proj for layer in stock.model.layers]
    for down in downs:
        down.register_forward_pre_hook(lambda _, inputs: hidden.append(inputs[0].flatten(0, 1)))
    ce = F.cross_entropy(stock(TOKENS[:, :-1]).logits.flatten(0, 1), TOKENS[:, 1:].flatten())
    terms = [
        (h.abs() * (rates / rates.mean()) ** power * (down.weight.norm(dim=0) if by_norm else 1)).sum(1).mean()
        for h, rates, down in zip(hidden, RATES.double(), downs, strict=True)
    ]
    (ce + L1 * 64 * (factors[0] * terms[0] + factors[1] * terms[1]) / 2).backward()
    return stock, [term.item() for term in terms], (torch.stack(hidden) != 0).sum(1)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dense", "cpu"])
@pytest.mark.parametrize(
    ("gated", "activation", "power", "by_norm", "factors"),
    [
        (True, "relu", 0.5, False, None),
        (True, "relu", 0, True, None),
        (True, "relu", 0, False, [0, 3]),
        (True, "relu2", 1, True, [2, 0.5]),
        (False, "relu", 0.5, True, None),
        (False, "relu2", 0.5, True, [2, 0.5]),
    ],
)
def test_the_gradients_are_those_of_the_formula(tmp_path, backend, gated, activation, power, by_norm, factors):
    ours = learner(
        *(f"kernels.backend={backend}", f"model.gated={gated}", f"model.activation={activation}"),
        *(f"sparsity.balance={power}", f"sparsity.weight_by_norm={by_norm}", "train.micro_batch_size=2"),
        f"sparsity.layer_weights={factors or 'null'}",
    )
    if power:
        ours.rates.values.copy_(RATES)
    stock, terms, firings = exact(ours.model, tmp_path, power, by_norm, factors or [1, 1])
    outcome = ours.accumulate_gradients(TOKENS, L1)
    for name, gradient in gradients(ours).items():
        wanted = stock.get_parameter(stock_name(name)).grad
        assert relative_error(gradient.T if name.endswith("mlp.down") else gradient, wanted) < 1e-5, name
    assert outcome.l1_norms == pytest.approx(terms, rel=1e-5)
    assert outcome.firings.tolist() == firings.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dense", "cpu", "cuda-emulated"])
def test_bf16_is_as_accurate_with_the_weights_as_without(tmp_path, backend):
    """Rounding flips some activations' signs, and so their L1 gradient, whatever their weights."""
    errors = []
    for overrides, power, by_norm in ((WEIGHTS[2:], 0, False), (WEIGHTS, 0.5, True)):
        ours = learner(f"kernels.backend={backend}", "train.dtype=bf16", *overrides)
        if power:
            ours.rates.values.copy_(RATES)
        stock, terms, firings = exact(ours.model, tmp_path, power, by_norm, [0.5, 3])
        outcome, layer = ours.accumulate_gradients(TOKENS, L1), ours.model.blocks[1].mlp
        wanted = stock.model.layers[1].mlp
        pairs = ((layer.up.grad, wanted.up_proj.weight.grad), (layer.down.grad.T, wanted.down_proj.weight.grad))
        errors.append(max(relative_error(*pair) for pair in pairs))
        assert outcome.l1_norms == pytest.approx(terms, rel=0.01)
        assert (outcome.firings - firings).abs().max() <= 3  # of 128 tokens
    assert errors[1] < 1.5 * errors[0] < 0.1


def test_a_dead_neuron_a_dead_layer_and_a_zero_row_leave_the_step_finite():
    ours = learner(*WEIGHTS)
    ours.rates.values[0] = 0
    ours.rates.values[1, 5] = 0
    ours.model.blocks[1].mlp.down.data[7] = 0
    assert ours.accumulate_gradients(TOKENS, L1).is_finite


def test_the_rates_follow_the_batches():
    rates = FiringRates(1, 3, torch.device("cpu"))
    assert rates.weights(0.5)[0].tolist() == [1, 1, 1]
    for _ in range(200):
        rates.observe(torch.tensor([[0.01, 0.01, 0.04]]))
    assert rates.weights(0.5)[0].tolist() == pytest.approx([math.sqrt(0.5), math.sqrt(0.5), math.sqrt(2)], rel=1e-5)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("sparsity.layer_weights=[1,2,3]", "3 values for a model of 2 layers"),
        ("sparsity.layer_weights=[]", "0 values for a model of 2 layers"),
        ("sparsity.layer_weights=[1,-1]", "at least 0"),
        ("sparsity.layer_weights=2", "a list"),
        ("sparsity.balance=-1", "from 0 to 4"),
        ("sparsity.target_per_layer=true", "needs sparsity.target"),
        ("sparsity.target=0.1 sparsity.layer_weights=[0,0]", "cannot steer"),
        ("sparsity.target=0.1 sparsity.target_per_layer=true sparsity.layer_weights=[0,1]", "cannot steer"),
    ],
)
def test_bad_weights_are_refused(overrides, words):
    with pytest.raises(ConfigError, match=words):
        load_config(*TINY, *overrides.split())


@pytest.fixture(scope="module")
def weighted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weighted")
    text = write_documents(folder / "text.jsonl", 40)
    command = [*TINY, f"data.files={text}", *WEIGHTS, "sparsity.target=0.1", "sparsity.target_per_layer=true"]
    launch(*command, f"run.dir={folder / 'run'}").check()
    return command, folder / "run"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [
        (1, "kernels.backend=dense train.activation_checkpointing=true"),
        (2, "parallel=ddp train.micro_batch_size=2"),
        (2, "parallel=fsdp"),
        pytest.param(4, "parallel=hsdp train.shard_size=2", marks=pytest.mark.exhaustive),
    ],
)
def test_one_curve_on_any_layout(weighted, tmp_path, ranks, overrides):
    command, reference = weighted
    launch(*command, *overrides.split(), f"run.dir={tmp_path}", ranks=ranks).check()
    assert_same_curve(tmp_path, reference)


@pytest.mark.slow
def test_a_resume_is_exact(weighted, tmp_path):
    command, reference = weighted
    assert launch(*command, f"run.dir={tmp_path}", prepare=partial(signal_after, 9, signal.SIGTERM)).codes == [143]
    launch(*command, f"run.dir={tmp_path}").check()
    assert_identical(tmp_path, reference)
    first, *_, last = metrics(tmp_path)
    assert first["layer_l1/1"] / first["layer_l1/0"] == pytest.approx(6) != last["layer_l1/1"] / last["layer_l1/0"]
