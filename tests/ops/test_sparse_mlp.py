"""The op suite. Every kernel library runs all of it."""

import random
from dataclasses import replace
from functools import partial

import pytest
import torch

from sparse_llm.ops import Plan, planned_mlp, sparse_mlp
from sparse_llm.ops.dense import Weights
from sparse_llm.ops.mlp import probed_mlp
from sparse_llm.ops.native.backends import open_library
from tests.ops.reference import TOLERANCE, assert_exact, evaluate, exact_block, make_inputs

both_blocks = pytest.mark.parametrize("gated", [True, False], ids=["gated", "plain"])


def kernels(target):
    return partial(sparse_mlp, backend=target.backend)


@both_blocks
@pytest.mark.parametrize("density", [0, 0.002, 0.02, 0.12, 0.5, 1])
def test_any_density(target, density, gated):
    expected = assert_exact(kernels(target), make_inputs(target, 19, 64, 520, density, gated))
    assert expected["nonzeros"].double().mean() / 520 == pytest.approx(density, rel=0.5)


@pytest.mark.parametrize(
    "shape",
    [
        *[(1, 1, 1), (1, 2, 255), (2, 7, 256), (3, 33, 257), (4, 9, 7), (17, 31, 300), (50, 15, 513)],
        *[(131, 72, 264), (390, 8, 40), (5, 520, 70), (3, 2048, 40), (2, 2056, 33), (2, 2309, 20), (2, 16, 8500)],
        *[(20, 1024, 24), (2, 4096, 20), (1100, 8, 9)],
    ],
    ids=str,
)
def test_any_shape(target, shape):
    assert_exact(kernels(target), make_inputs(target, *shape, density=0.08 if shape[2] > 40 else 0.6))


@pytest.mark.parametrize("seed", range(8))
def test_random_shapes_densities_and_buffers(target, seed):
    rng = random.Random(seed)
    tokens, hidden, neurons = rng.randint(1, 40), rng.randint(2, 12) * rng.choice([7, 8]), rng.randint(1, 700)
    density = [rng.choice([0, 0.01, 0.03, 0.1, 0.3, 1]) for _ in range(tokens)]
    plan = Plan(target.backend, rng.choice([2, 32, 64, 257]), rng.choice([1, 16, 128, 700]), rng.choice([0, 0.2, 1]))
    inputs = make_inputs(target, tokens, hidden, neurons, density, gated=seed % 2, seed=seed)
    assert_exact(partial(planned_mlp, plan=plan, checked=True), inputs)


@pytest.mark.parametrize("tokens", [5, 40])  # on a GPU, up to 8 tokens have a kernel of their own
@pytest.mark.parametrize(
    ("gated", "squared", "has_bias"),
    [(True, True, False), (False, True, False), (False, False, True), (False, True, True)],
)
def test_squared_relu_a_bias_and_a_weight_on_each_tokens_l1(target, tokens, gated, squared, has_bias):
    """With tokens that are empty, sparse and overflowing, and neurons that are hot."""
    x, gate, up, down = make_inputs(target, tokens, 24, 300, [0.03, 0, 0.6, 0.05, 0.08] * (tokens // 5), gated)
    first, bias = gate if gated else up, None
    if has_bias:  # it takes over a feature that is 1 for all tokens
        x[:, 1] = 1
        bias = first[:, 1].clone()
        first[:, 1] = 0
    token_weights = torch.arange(tokens) % 3

    def results(block, dtype, train):
        leaves = [t if t is None else t.detach().to(dtype).requires_grad_(train) for t in (x, gate, up, down, bias)]
        y, l1 = block(*leaves)
        loss = (y * torch.linspace(-1, 1, 24).to(y)).sum() + (l1 * token_weights.to(l1)).sum()
        return [y, l1, *(torch.autograd.grad(loss, [t for t in leaves if t is not None]) if train else ())]

    def exact(x, gate, up, down, bias):
        activated = torch.nn.functional.linear(x, up if gate is None else gate, bias).relu() ** (1 + squared)
        hidden = activated if gate is None else activated * (x @ up.T)
        return hidden @ down, hidden.abs().sum(1)

    def ours(x, gate, up, down, bias):
        y, stats = probed_mlp(x, Weights(gate, up, down, squared, bias), target.backend)
        return y, stats.l1

    for train in (True, False):
        for got, wanted in zip(results(ours, target.dtype, train), results(exact, torch.float64, train), strict=True):
            assert (got.double() - wanted).norm() <= TOLERANCE[target.dtype] * wanted.norm()


@both_blocks
@pytest.mark.parametrize(
    "counts", [(31, 0, 0, 0, 0), (32, 0, 0, 0, 0), (0, 256, 0, 0, 1), (31, 31, 31, 31, 4), (31, 31, 31, 31, 5)], ids=str
)
def test_at_the_edge_of_a_tile_and_of_an_ell_row(target, counts, gated):
    x, gate, up, down = make_inputs(target, 9, 16, 5 * 256, 0, gated)
    x[torch.arange(9) != 4] = 0
    x[4, 0] = -12  # this token alone fires, and for exactly these neurons
    active = torch.cat([torch.randperm(256, generator=torch.Generator().manual_seed(0)) < count for count in counts])
    (gate if gated else up)[:, 0] = torch.where(active, -1.0, 1.0)
    assert assert_exact(kernels(target), [x, gate, up, down])["nonzeros"].sum() == sum(counts)


@both_blocks
def test_a_full_backup_raises_the_flag_and_a_larger_one_is_right(target, gated):
    inputs = make_inputs(target, 16, 32, 300, [0.9, 0.01, 0, 0.9] * 4, gated)
    small = Plan(target.backend, backup_share=1 / 8)
    _, stats = planned_mlp(inputs[0].clone().requires_grad_(), *inputs[1:], small)
    assert stats.backup_share == 0.5
    evaluate(partial(planned_mlp, plan=small), inputs)  # wrong, but it must stay inside its buffers
    assert_exact(partial(planned_mlp, plan=replace(small, backup_share=0.5)), inputs)
    assert_exact(kernels(target), inputs)


def test_more_overflowed_tiles_than_are_recomputed_at_a_time(target):
    tokens = 1100 if target.dtype == torch.float32 else 20  # only the CPU kernels take fp32, and only they go in runs
    inputs = make_inputs(target, tokens, 8, 520, [0.05, 0.0002] * (tokens // 2))
    assert_exact(partial(planned_mlp, plan=Plan(target.backend, tile_slots=2), checked=True), inputs)


@both_blocks
@pytest.mark.parametrize("density", [0.02, 0.5])
def test_decoding(target, density, gated):
    assert_exact(kernels(target), make_inputs(target, 3, 40, 530, density, gated))


@both_blocks
@pytest.mark.parametrize(("hidden", "neurons", "hot"), [(24, 600, 37), (21, 1101, 70), (8, 1000, 250)])
def test_hot_neurons_beside_heavy_tokens(target, hidden, neurons, hot, gated):
    """The last case has more of them than a GPU treats apart."""
    x, gate, up, down = make_inputs(target, 140, hidden, neurons, ([0.004] * 9 + [0.7]) * 14, gated)
    (gate if gated else up)[: 4 * hot : 4, 0] = -0.25
    assert (assert_exact(kernels(target), [x, gate, up, down])["nonzeros"] <= 128).sum() > 100


def test_a_neuron_that_fires_for_every_token(target):
    x, gate, up, down = make_inputs(target, 150, 24, 60, 0.02)
    gate[17, 0] = 8
    assert assert_exact(kernels(target), [x, gate, up, down])["nonzeros"].min() >= 1


@both_blocks
@pytest.mark.parametrize("shape", [(0, 8), (2, 0, 8)], ids=str)
def test_zero_tokens(target, shape, gated):
    x, *weights = make_inputs(target, 0, 8, 20, 0.1, gated)
    assert assert_exact(kernels(target), [x.reshape(shape), *weights])["l1"] == 0


def test_strided_and_misaligned_tensors(target):
    x, gate, up, down = make_inputs(target, 12, 40, 90, 0.1)
    x = x.repeat_interleave(2, 1)[:, ::2].view(3, 4, 40).transpose(0, 1)
    up = torch.cat([up.new_zeros(1), up.flatten()])[1:].view(90, 40)
    assert_exact(kernels(target), [x, gate.T.contiguous().T, up, down.T.contiguous().T])


@both_blocks
@pytest.mark.parametrize("poisoned", ["x", "gate"])
def test_nan_spreads_as_in_dense_pytorch(target, poisoned, gated):
    inputs = make_inputs(target, 6, 24, 300, 0.03, gated)
    inputs[0 if poisoned == "x" else 1 if gated else 2][2, 5] = torch.nan
    expected = evaluate(exact_block, [None if tensor is None else tensor.cpu().double() for tensor in inputs])
    for train in (True, False):
        results = evaluate(kernels(target), inputs, train)
        assert results["l1"].isnan()
        assert torch.equal(results["nonzeros"].long(), expected["nonzeros"])
        for name in results.keys() - {"l1", "nonzeros", "fired"}:
            value, wanted = results[name].double(), expected[name]
            assert torch.equal(value.isnan(), wanted.isnan()), name
            assert (value - wanted).nan_to_num().norm() <= TOLERANCE[target.dtype] * wanted.nan_to_num().norm(), name


@pytest.mark.parametrize("output", ["y", "l1"])
def test_gradient_of_one_output_with_frozen_weights(target, output):
    x, *weights = make_inputs(target, 10, 24, 100, 0.1)

    def gradient(block, x, weights):
        x = x.detach().requires_grad_()
        y, stats = block(x, *weights)
        return torch.autograd.grad(y.sum() if output == "y" else stats[0], x)[0].double()

    expected = gradient(exact_block, x.double(), [weight.double() for weight in weights])
    assert (gradient(kernels(target), x, weights) - expected).norm() <= TOLERANCE[target.dtype] * expected.norm()


def test_repeats_bit_for_bit_at_any_thread_count(target):
    inputs = make_inputs(target, 36, 40, 530, [0.01, 0.05, 0.4] * 12)
    threads = torch.get_num_threads()
    try:
        runs = []
        for count in (1, 2, 3):
            torch.set_num_threads(count)
            runs.append([evaluate(kernels(target), inputs, train) for train in (True, False)])
    finally:
        torch.set_num_threads(threads)
    for run in runs[1:]:
        torch.testing.assert_close(run, runs[0], rtol=0, atol=0)


@both_blocks
def test_scores_from_torchs_gemm(target, gated, monkeypatch):
    monkeypatch.setattr(open_library(target.backend, target.device), "select_gemm", lambda *_: None)
    assert_exact(kernels(target), make_inputs(target, 9, 40, 533, [0.02, 0, 0.4] * 3, gated))
    assert_exact(kernels(target), make_inputs(target, 300, 8, 20, 0.2, gated))  # on a CPU, in two parts
