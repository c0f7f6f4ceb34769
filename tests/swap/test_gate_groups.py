"""A stock model whose gate repeats each row, as the export of a run with `model.gate_group` does."""

import copy
from functools import partial

import pytest
import torch

from sparse_llm import layer_stats, load, use_kernels
from sparse_llm.ops import grouped
from sparse_llm.swap.gate_groups import group_of
from tests.models import assert_near, random_tokens, stock_model

grouped_model = partial(stock_model, sparse=False, group=6)


@pytest.mark.parametrize(
    ("rows", "group"),
    [([1], 1), ([1, 2], 1), ([1, 1, 2, 2, 2, 2], 2), ([1, 1, 2], 1), ([1, 1, 1], 3), ([1, 1, 2, 3], 1)],
)
def test_the_largest_groups_are_found(rows, group):
    assert group_of(torch.tensor([[0, row] for row in rows])) == group


@pytest.mark.parametrize("backend", ["cpu", "auto", "dense"])
@pytest.mark.parametrize("activation", ["relu", "relu2"])
@torch.no_grad()
def test_inference_gives_the_stock_logits_and_counts_neurons(backend, activation, monkeypatch):
    stock, gates, forward = grouped_model(hidden_act=activation), [], grouped.forward
    monkeypatch.setattr(grouped, "forward", lambda x, gate, *rest: gates.append(len(gate)) or forward(x, gate, *rest))
    model, counts = use_kernels(copy.deepcopy(stock), backend), []
    stock.model.layers[0].mlp.act_fn.register_forward_hook(lambda *call: counts.append((call[2] > 0).sum(-1)))
    for tokens in (random_tokens(1, 1), random_tokens(8, 70), random_tokens(1, 3)):
        assert_near(model(tokens).logits, stock(tokens).logits)
        assert torch.equal(layer_stats(model)[0].nonzeros.long(), counts[-1])
    assert set(gates) == (set() if backend == "dense" else {50})


def fused_step(model):
    with torch.enable_grad():
        model(random_tokens(2, 9), labels=random_tokens(2, 9)).loss.backward()
    model(random_tokens(1, 3))  # while the rows are still equal
    torch.optim.AdamW(model.parameters(), lr=0.01, fused=True).step()


@pytest.mark.parametrize(
    "change",
    [
        fused_step,
        lambda model: model.model.layers[1].mlp.gate_proj.weight[7, -1].add_(3),
        lambda model: model.model.layers[1].mlp.gate_proj.weight.data[7, -1].add_(3),
        lambda model: model.load_state_dict(stock_model(seed=1).state_dict()),
    ],
    ids=["fused optimiser", "in place", "through .data", "other weights"],
)
@torch.no_grad()
def test_the_groups_are_given_up_when_their_rows_part(change):
    stock, tokens = grouped_model(), random_tokens(2, 9)
    model = use_kernels(copy.deepcopy(stock), "cpu")
    before = model(tokens).logits
    change(model)
    stock.load_state_dict(model.state_dict())
    assert_near(model(tokens).logits, stock(tokens).logits)
    assert not torch.allclose(before, stock(tokens).logits, atol=1e-3)


def test_in_training_each_row_gets_its_own_gradient():
    stock, tokens = grouped_model(), random_tokens(2, 9)
    model = use_kernels(copy.deepcopy(stock), "cpu")
    for each in (model, stock):
        with torch.no_grad():
            each(tokens)
        each(tokens, labels=tokens).loss.backward()
    assert_near(*(each.model.layers[0].mlp.gate_proj.weight.grad for each in (model, stock)))


@pytest.mark.parametrize("backend", ["auto", "dense"])
@pytest.mark.parametrize("kind", ["int8", "int4"])
def test_quantised_weights_hold_one_row_for_each_group(tmp_path, kind, backend):
    """tests/swap/test_quantized.py compares the logits."""
    grouped_model().save_pretrained(tmp_path)
    gate = load(tmp_path, backend, weights=kind).model.layers[0].mlp.gate_proj
    assert (gate.matrix().rows, gate(torch.ones(40)).shape) == (50, (300,))
