"""A swapped model under fused optimisers, held state dicts and hooks."""

import copy
import io

import pytest
import torch

from sparse_llm import load, use_kernels
from tests.models import random_tokens, stock_model

TOKENS = random_tokens(4, 16)


def steps(model, optimizer, count=2):
    for _ in range(count):
        model.train()(TOKENS, labels=TOKENS).loss.backward()
        optimizer.step()
        optimizer.zero_grad()


def fused(model):
    return torch.optim.AdamW(model.parameters(), 1e-2, eps=1e-4, fused=True)


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("order", ["stock, then swapped", "swapped, then stock", "swapped with a live optimiser"])
def test_a_fused_optimiser_goes_on_across_a_swap(order):
    expected, model = stock_model(), stock_model()
    steps(expected, fused(expected), 4)
    if order.startswith("swapped,"):
        use_kernels(model)
    steps(model, optimizer := fused(model))
    if "live" in order:
        use_kernels(model)
    else:
        weights, moments = through_a_file((model.state_dict(), optimizer.state_dict()))
        model = use_kernels(stock_model()) if order.startswith("stock") else stock_model()
        model.load_state_dict(weights)
        (optimizer := fused(model)).load_state_dict(moments)
    steps(model, optimizer)
    torch.testing.assert_close(dict(model.named_parameters()), dict(expected.named_parameters()), rtol=0, atol=1e-4)


@pytest.mark.parametrize("change", ["fused", "data"])
def test_a_held_state_dict_follows_changes_that_leave_no_trace(change):
    held = (model := use_kernels(stock_model())).state_dict()
    if change == "fused":
        steps(model, fused(model))
    for weight in model.parameters() if change == "data" else ():
        weight.data.add_(1)
    changed = copy.deepcopy(dict(model.named_parameters()))
    for key, weight in changed.items():
        held[key].mul_(1)
        assert held[key].equal(weight) and model.get_parameter(key).equal(weight)


def test_a_loss_function_may_be_set_before_or_after_the_swap():
    def own(logits, **_):
        return 0 * logits.sum()

    first, last = stock_model(), use_kernels(stock_model(), l1=1e-3)
    first.loss_function = last.loss_function = own
    models = use_kernels(first, l1=1e-3).train(), last.train()
    whole, *quarters = (
        model(TOKENS, labels=TOKENS, num_items_in_batch=60 * parts).loss.item()
        for model, parts in ((models[0], 1), (models[0], 4), (models[1], 4))
    )
    assert quarters == pytest.approx([whole / 4] * 2) and whole > 0


def test_a_hook_may_keep_its_inputs_while_decoding(tmp_path):
    stock_model().save_pretrained(tmp_path)
    model, kept = load(tmp_path, weights="int8"), []
    model.model.layers[0].mlp.register_forward_pre_hook(lambda _, inputs: kept.append((inputs[0], inputs[0].clone())))
    model.generate(TOKENS[:1], min_new_tokens=4, max_new_tokens=4)
    assert len(kept) == 4 and all(one.equal(other) for one, other in kept)
