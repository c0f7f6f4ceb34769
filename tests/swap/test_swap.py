"""`use_kernels` against the stock model that it was given."""

import copy
import random

import pytest
import torch
from transformers import AutoModelForCausalLM, GPT2Config

from sparse_llm import use_kernels
from sparse_llm.ops import KernelError
from sparse_llm.swap.sparse_mlp import sparse_mlps
from tests.models import assert_near, random_tokens, stock_model

gated_or_not = pytest.mark.parametrize("gated", [True, False])
WIDE = {"hidden_size": 128, "intermediate_size": 4096}  # `auto` leaves a small block dense


def pair(gated=True, backend="cpu", **fields):
    stock = stock_model(gated, **fields)
    return stock, use_kernels(copy.deepcopy(stock), backend)


def assert_agree(stock, swapped, seed=0):
    """In log-likelihood, padded on either side, and in greedy text."""
    tokens = random_tokens(3, 11, seed=seed)
    right = (torch.arange(11) < torch.tensor([[11], [6], [1]])).long()
    left = right.flip(1)
    with torch.no_grad():
        for mask in (right, left):
            ours, theirs = (m(tokens, attention_mask=mask).logits.log_softmax(-1) for m in (swapped, stock))
            assert_near(ours[mask.bool()], theirs[mask.bool()])
    greedy = {"attention_mask": left, "max_new_tokens": 12, "do_sample": False, "pad_token_id": 0}
    assert swapped.generate(tokens, **greedy).tolist() == stock.generate(tokens, **greedy).tolist()


@gated_or_not
@pytest.mark.parametrize("backend", ["cpu", "auto", "dense"])
def test_agrees_with_stock(gated, backend):
    stock, swapped = pair(gated, backend)
    assert_agree(stock, swapped)


@gated_or_not
def test_auto_takes_the_kernels_while_they_pay(gated):
    stock, swapped = pair(gated, "auto", **WIDE)
    assert_agree(stock, swapped)
    assert sparse_mlps(swapped)[0].run.plan.sparse
    for model in (stock, swapped):
        _scale_behind_autograd(model)
    assert_agree(stock, swapped)
    assert not sparse_mlps(swapped)[0].run.plan.sparse


@pytest.mark.slow
def test_agrees_on_the_emulated_cuda_kernels():
    stock = stock_model().bfloat16()
    swapped = use_kernels(copy.deepcopy(stock), "cuda-emulated")
    tokens = random_tokens(2, 5)
    with torch.no_grad():
        exact = copy.deepcopy(stock).float()(tokens).logits
        ours, theirs = ((model(tokens).logits - exact).norm() for model in (swapped, stock))
    assert ours < 2 * theirs


@pytest.mark.parametrize("seed", range(6))
def test_agrees_at_any_shape_and_density(seed):
    rng = random.Random(seed)
    shape = {"hidden_size": 8 * rng.randint(1, 9), "intermediate_size": rng.randint(1, 700)}
    assert_agree(*pair(seed % 2 == 0, rng.choice(["cpu", "auto"]), seed=seed, sparse=seed < 3, **shape), seed)


def _step(model):
    tokens = random_tokens(2, 9)
    model(tokens, labels=tokens).loss.backward()
    torch.optim.SGD(model.parameters(), lr=0.1).step()


def _scale_behind_autograd(model):
    for name, weight in model.named_parameters():
        if ".mlp." in name:
            weight.data.mul_(-1.5)  # which also turns a sparse layer dense


@gated_or_not
@pytest.mark.parametrize("change", ["step", "data", "load", "assign"])
def test_follows_changed_weights(gated, change):
    stock, swapped = pair(gated)
    assert_agree(stock, swapped)
    before = stock(random_tokens(1, 5)).logits
    for model in (stock, swapped):
        if change in ("load", "assign"):
            model.load_state_dict(stock_model(gated, seed=1).state_dict(), assign=change == "assign")
        else:
            (_step if change == "step" else _scale_behind_autograd)(model)
    assert not torch.allclose(stock(random_tokens(1, 5)).logits, before, atol=1e-3)
    assert_agree(stock, swapped)


@gated_or_not
@pytest.mark.parametrize("recompute", [False, True])
@pytest.mark.parametrize("backend", ["cpu", "auto"])
def test_gradients_agree(gated, recompute, backend):
    stock, swapped = pair(gated, backend, **(WIDE if backend == "auto" else {}))
    for model in (stock.train(), swapped.train()):
        if recompute:
            getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)()
        for seed in (0, 1):
            tokens = random_tokens(3, 17, seed=seed)
            model(tokens, labels=tokens, use_cache=False).loss.backward()
    for ours, theirs in zip(swapped.parameters(), stock.parameters(), strict=True):
        assert_near(ours.grad, theirs.grad)


@gated_or_not
def test_state_dict_and_saved_files_are_unchanged(gated, tmp_path):
    stock, swapped = pair(gated)
    swapped(random_tokens(1, 4))
    assert list(swapped.state_dict()) == list(stock.state_dict())
    torch.testing.assert_close(swapped.state_dict(), stock.state_dict(), rtol=0, atol=0, check_stride=True)
    stock.save_pretrained(tmp_path / "stock")
    swapped.save_pretrained(tmp_path / "swapped")
    for name in ("config.json", "model.safetensors"):
        assert (tmp_path / "swapped" / name).read_bytes() == (tmp_path / "stock" / name).read_bytes()


def test_keeps_the_parameters_and_can_be_repeated():
    stock, model = stock_model(), stock_model()
    parameters = list(model.parameters())
    assert use_kernels(use_kernels(model, "dense"), "cpu") is model
    assert all(now is before for now, before in zip(model.parameters(), parameters, strict=True))
    assert [mlp.run.backend for mlp in sparse_mlps(model)] == ["cpu", "cpu"]
    with torch.inference_mode():
        assert_agree(stock, model)


@pytest.mark.parametrize("backend", ["cpu", "auto", "dense"])
def test_observer_gets_the_true_counts(backend):
    stock, swapped = pair(backend=backend)
    seen, expected = [], []
    sparse_mlps(swapped)[0].observer = lambda x, stats: seen.append(stats.nonzeros)
    stock.model.layers[0].mlp.act_fn.register_forward_hook(lambda _, x, y: expected.append((y > 0).sum(-1)))
    for gradients in (False, False, True):
        with torch.set_grad_enabled(gradients):
            stock(random_tokens(2, 7)), swapped(random_tokens(2, 7))
    assert len(seen) == 3
    assert [counts.tolist() for counts in seen] == [counts.tolist() for counts in expected]


def _clipped():
    """At a limit that no probe with values would reach."""

    model = stock_model()

    class Clipped(type(model.model.layers[1].mlp)):
        def forward(self, x):
            return self.down_proj((self.act_fn(self.gate_proj(x)) * self.up_proj(x)).clamp(max=1e4))

    model.model.layers[1].mlp.__class__ = Clipped
    return model


def _scaled():
    model = stock_model()
    mlp = model.model.layers[1].mlp
    forward = mlp.forward
    mlp.forward = lambda x: 2 * forward(x)
    return model


@pytest.mark.parametrize(
    ("make", "backend", "reason"),
    [
        (lambda: stock_model(hidden_act="silu"), "auto", "activation is SiLU"),
        (lambda: stock_model(False, hidden_act="relu6"), "cpu", "activation is ReLU6"),
        (lambda: stock_model(mlp_bias=True), "auto", "without bias"),
        (lambda: stock_model().to("meta"), "auto", "not loaded"),
        (lambda: AutoModelForCausalLM.from_config(GPT2Config(n_layer=1, n_embd=12)), "auto", "activation is NewGELU"),
        (lambda: torch.nn.Linear(2, 2), "auto", "it has no MLP"),
        (_clipped, "auto", "layers.1.mlp: it does not compute"),
        (_scaled, "auto", "layers.1.mlp: it does not compute"),
        (stock_model, "cuda", "cannot run on cpu"),
        (stock_model, "fast", "no backend 'fast'"),
    ],
)
def test_refuses_with_the_reason_and_changes_nothing(make, backend, reason):
    model = make()
    with pytest.raises(KernelError, match=reason):
        use_kernels(model, backend)
    assert not sparse_mlps(model)
