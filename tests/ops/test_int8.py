"""The int8 kernels on every instruction set, against float64 on the same rounded weights."""

import random

import pytest
import torch

from sparse_llm.ops.int8 import Int8, int8_linear, int8_mlp, quantize
from sparse_llm.ops.native.hardware import CPU_ISAS
from tests.ops.targets import marks_for, open_target


@pytest.fixture(params=[pytest.param(isa, marks=marks_for(isa)) for isa in CPU_ISAS])
def backend(request):
    return open_target(request.param, torch.float32).backend


def rounded(weight, bias=None):
    matrix = Int8(*quantize(weight), bias, *weight.shape)
    return matrix, matrix.values.double() * matrix.scales[:, None]


def assert_within(actual, expected, tolerance):
    assert ((actual - expected).norm(dim=-1) <= tolerance * expected.norm(dim=-1) + 1e-12).all()


def test_rounding_is_to_the_nearest_of_255_steps_in_each_row():
    torch.manual_seed(0)
    weight = torch.randn(900, 700) * torch.logspace(-20, 20, 900)[:, None]
    weight[5] = 0
    for given in (weight, weight.bfloat16(), weight.T.contiguous().T):
        before = given.clone()
        error = (rounded(given)[1] - given.double()).abs().amax(1)
        assert (error <= given.double().abs().amax(1) / 254 * 1.0001).all() and given.equal(before)


@pytest.mark.parametrize("seed", range(8))
def test_products(backend, seed):
    draw = random.Random(seed)
    tokens, columns, rows = [1, 2, 3, 4, 17, 65, 530, 1][seed], draw.randint(1, 300), draw.randint(20, 200)
    torch.manual_seed(seed)
    x, bias = torch.randn(tokens, columns), torch.randn(rows) if seed % 2 else None
    x[::2, 0] *= 300  # as the outliers of trained models
    matrix, exact = rounded(torch.randn(rows, columns), bias)
    expected = x.double() @ exact.T + (0 if bias is None else bias)
    y = int8_linear(x, matrix, backend)
    assert_within(y, expected, 3e-4)
    torch.testing.assert_close(int8_linear(x[-1], matrix, backend), y[-1], rtol=1e-6, atol=1e-6)


def test_the_largest_sums_do_not_overflow(backend):
    matrix, _ = rounded(torch.ones(7, 2**16))
    for tokens in (1, 5):
        assert_within(int8_linear(torch.ones(tokens, 2**16), matrix, backend), torch.full((tokens, 7), 2.0**16), 3e-3)


@pytest.mark.parametrize("tokens", [1, 9])
def test_what_is_not_finite_shows(backend, tokens):
    weight, x = torch.ones(4, 40), torch.ones(tokens, 40)
    x[0, 3] = torch.nan
    assert int8_linear(x, rounded(weight)[0], backend).isnan().all(1).tolist() == [True] + [False] * (tokens - 1)
    weight[2, 1] = torch.inf
    assert int8_linear(x[-1:].nan_to_num(), rounded(weight)[0], backend).isfinite().tolist() == [[1, 1, 0, 1]]


@pytest.mark.parametrize("gated", [True, False])
@pytest.mark.parametrize(("tokens", "offset"), [(1, 0), (3, -2), (40, -2), (40, 0), (600, -2), (5, -99)])
def test_the_block(backend, gated, tokens, offset):
    torch.manual_seed(tokens)
    x, first = torch.randn(tokens, 45), torch.randn(301, 45) / 45**0.5
    x[:, 0], first[:, 0] = 1, offset
    (first, exact_first), (up, exact_up), (down, exact_down) = map(rounded, (first, *torch.randn(2, 301, 45)))
    scores = x.double() @ exact_first.T
    h = scores.relu() * (x.double() @ exact_up.T if gated else 1)
    y, stats = int8_mlp(x[None], *((first, up) if gated else (None, first)), down, backend, with_stats=True)
    torch.testing.assert_close(y[0].double(), h @ exact_down, rtol=0, atol=1e-3 * float((h @ exact_down).abs().max()))
    assert ((scores > 1e-3).sum(1) <= stats.nonzeros[0]).all() and (stats.nonzeros[0] <= (scores > -1e-3).sum(1)).all()
    assert float(stats.l1) == pytest.approx(float(h.abs().sum(1).mean()), rel=1e-3)


def test_other_inputs_are_refused():
    matrix, _ = rounded(torch.ones(4, 8))
    for x in (torch.ones(2, 9), torch.ones(2, 8).bfloat16(), torch.ones(2, 8, device="meta")):
        with pytest.raises(ValueError, match="int8 weights take float32"):
            int8_linear(x, matrix)
    assert int8_linear(torch.ones(0, 8), matrix).shape == (0, 4)
