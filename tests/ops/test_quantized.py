"""The kernels for quantised weights on every instruction set, against float64 on the same rounded weights."""

import random

import gguf
import pytest
import torch
import torch.nn.functional as F

from sparse_llm.ops import KernelError
from sparse_llm.ops.check_quantized import check_quantized
from sparse_llm.ops.decode import FusedDecoderLayer, pack_cache, unpack_cache
from sparse_llm.ops.native.hardware import CPU_ISAS
from sparse_llm.ops.quantized import look_up, quantize_matrix, quantize_rows, quantized_linear, quantized_mlp
from tests.ops.targets import SANITIZED, marks_for, open_target

every_width = pytest.mark.parametrize("bits", [4, 6, 8])


@pytest.fixture(params=[pytest.param(isa, marks=marks_for(isa)) for isa in CPU_ISAS if SANITIZED in (None, isa)])
def backend(request):
    return open_target(request.param, torch.float32).backend


def integers(matrix):
    """Code times multiplier, read by the layout that quantized_api.h describes."""
    tiles = len(matrix.scales) // 16

    def fields(stored, bits):
        halves = stored.view(torch.int16).view(tiles, -1, 16, 1, 2).long()
        return (halves >> torch.arange(0, 16, bits)[:, None] & 2**bits - 1).transpose(1, 2).reshape(16 * tiles, -1)

    codes = fields(matrix.codes, matrix.bits) - 2 ** (matrix.bits - 1)
    codes = codes if matrix.low_codes is None else 4 * codes + fields(matrix.low_codes, 2)
    multipliers = matrix.multipliers.view(tiles, -1, 16).transpose(1, 2).flatten(0, 1).repeat_interleave(32, 1)
    return (codes * multipliers)[: matrix.rows, : matrix.columns].double()


def rounded(weight, bits, backend="cpu", bias=None):
    matrix = quantize_matrix(lambda: weight, bits, backend)._replace(bias=bias)
    return matrix, integers(matrix) * matrix.scales[: matrix.rows, None]


def rounded_rows(weight):
    rows = quantize_rows(weight)
    return rows, rows.values.double() * rows.scales[:, None]


def on_the_grid(x):
    """Rounds each group of a token to int8, as the kernels would for a few tokens and 4-bit codes."""
    groups = F.pad(x, (0, -x.shape[1] % 32)).unflatten(1, (-1, 32))
    steps = groups.abs().amax(2, keepdim=True) / 127
    return ((groups / steps).round() * steps).flatten(1)[:, : x.shape[1]]


def assert_within(actual, expected, tolerance):
    assert ((actual - expected).norm(dim=-1) <= tolerance * expected.norm(dim=-1) + 1e-12).all()


def test_neuron_rows_are_rounded_to_the_nearest_of_255_steps():
    torch.manual_seed(0)
    weight = torch.randn(900, 700) * torch.logspace(-20, 20, 900)[:, None]
    weight[5] = 0
    for given in (weight, weight.bfloat16(), weight.T.contiguous().T):
        before = given.clone()
        error = (rounded_rows(given)[1] - given.double()).abs().amax(1)
        assert (error <= given.double().abs().amax(1) / 254 * 1.0001).all() and given.equal(before)


@pytest.mark.parametrize(("bits", "kind", "ratio"), [(4, "Q4_0", 0.96), (8, "Q8_0", 1.15)])
def test_rounding_costs_about_what_ggmls_does(backend, bits, kind, ratio):
    torch.manual_seed(0)
    weight, kind = torch.distributions.StudentT(5.0).sample((1100, 576)), gguf.GGMLQuantizationType[kind]
    theirs = torch.from_numpy(gguf.dequantize(gguf.quantize(weight.numpy(), kind), kind))
    assert (rounded(weight, bits, backend)[1] - weight).norm() < ratio * (theirs - weight).norm()


@every_width
def test_rows_of_any_size_and_type_are_rounded_alike_and_looked_up(backend, bits):
    torch.manual_seed(0)
    weight, ids = torch.randn(41, 200) * torch.logspace(-20, 20, 41)[:, None], torch.randint(41, (2, 9))
    weight[5] = 0
    for given in (weight, weight.bfloat16(), weight.T.contiguous().T):
        before, (matrix, exact) = given.clone(), rounded(given, bits, backend)
        assert_within(exact, given.double(), 1.9 / 2**bits)
        torch.testing.assert_close(look_up(ids.int(), matrix, backend), exact[ids].float(), rtol=1e-6, atol=0)
        assert given.equal(before)


@every_width
@pytest.mark.parametrize("seed", range(8))
def test_products(backend, bits, seed):
    draw = random.Random(seed)
    tokens, columns, rows = [1, 2, 3, 4, 17, 65, 530, 1][seed], draw.randint(1, 300), draw.randint(20, 200)
    torch.manual_seed(seed)
    x, bias = torch.randn(tokens, columns) / 1000, torch.randn(rows) / 100 if seed % 2 else None
    x[::2, 0] *= 300  # as the outliers of trained models
    matrix, exact = rounded(torch.randn(rows, columns), bits, backend, bias)
    for given, tolerance in ((x, 3e-4 if bits == 8 or tokens > 3 else 2e-2), (on_the_grid(x), 3e-4)):
        y = quantized_linear(given, matrix, backend)
        assert_within(y, given.double() @ exact.T + (0 if bias is None else bias), tolerance)
    assert_within(quantized_linear(given[-1], matrix, backend), y[-1], 1e-5 if bits == 8 else 3e-4)


def test_a_head_gives_likely_tokens_six_bits_and_the_others_four(backend):
    torch.manual_seed(0)
    x, (matrix, exact) = on_the_grid(torch.randn(3, 64)), rounded(torch.randn(3001, 64), 6, backend)
    logits, expected = quantized_linear(x, matrix, backend).double(), x.double() @ exact.T
    likely, errors = expected > expected.amax(1, keepdim=True) - 5, (logits - expected).abs()
    assert errors[likely].max() < 2e-3 and likely.sum() > 3
    assert 0.04 < errors.norm() / expected.norm() < 0.1


@every_width
def test_the_largest_sums_do_not_overflow(backend, bits):
    torch.manual_seed(0)
    # In the second row, rounding takes most weights away from zero.
    weight = torch.stack([torch.ones(2**16), torch.where(torch.arange(2**16) % 32 == 0, 1, 0.07), torch.randn(2**16)])
    matrix, exact = rounded(weight, bits, backend)
    assert integers(matrix).norm(dim=1).max() <= 46340
    for x in (exact[:1], exact.repeat(2, 1)):
        assert_within(quantized_linear(x.float(), matrix, backend)[:, 0], (x @ exact.T)[:, 0], 3e-3)


@every_width
@pytest.mark.parametrize("tokens", [1, 9])
def test_what_is_not_finite_shows(backend, bits, tokens):
    weight, x = torch.ones(4, 40), torch.ones(tokens, 40)
    x[0, 3] = torch.nan
    y = quantized_linear(x, rounded(weight, bits, backend)[0], backend)
    assert y.isnan().all(1).tolist() == [True] + [False] * (tokens - 1)
    weight[2, 1], weight[0, 39] = torch.inf, torch.nan
    y = quantized_linear(x.nan_to_num(), rounded(weight, bits, backend)[0], backend)
    assert y.isfinite().tolist() == [[0, 1, 0, 1]] * tokens


@pytest.mark.parametrize("gated", [True, False])
@pytest.mark.parametrize(("tokens", "offset"), [(1, 0), (3, -2), (40, -2), (40, 0), (600, -2), (5, -99)])
def test_the_block(backend, gated, tokens, offset):
    torch.manual_seed(tokens)
    x, first = torch.randn(tokens, 45), torch.randn(301, 45) / 45**0.5
    x[:, 0], first[:, 0] = 1, offset
    x, (first, exact_first) = on_the_grid(x), rounded(first, 4 if gated else 8, backend)
    (up, exact_up), (down, exact_down) = map(rounded_rows, torch.randn(2, 301, 45))
    scores = x.double() @ exact_first.T
    h = scores.relu() * (x.double() @ exact_up.T if gated else 1)
    y, stats = quantized_mlp(x[None], first, up if gated else None, down, backend, with_stats=True)
    torch.testing.assert_close(y[0].double(), h @ exact_down, rtol=0, atol=1e-3 * float((h @ exact_down).abs().max()))
    assert ((scores > 1e-3).sum(1) <= stats.nonzeros[0]).all() and (stats.nonzeros[0] <= (scores > -1e-3).sum(1)).all()
    assert float(stats.l1) == pytest.approx(float(h.abs().sum(1).mean()), rel=1e-3)


def test_cached_keys_keep_their_detail_beside_outliers(backend):
    torch.manual_seed(0)
    keys, values = torch.randn(2, 3, 37, 24)
    keys[..., 0], values[0, 5], values[1, 5, 7] = 200, 0, torch.nan
    held_keys, held_values = unpack_cache(pack_cache(keys, values, 1, backend), 37)
    assert (held_keys - keys).abs().max() < 0.004
    is_close = (held_values - values).abs() <= values.abs().amax(2, keepdim=True) / 253
    assert is_close.all(2).equal(~F.one_hot(torch.tensor(37 + 5), 3 * 37).bool().view(3, 37))
    assert held_values[1, 5].isnan().all()


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize(("outlier", "spread"), [(0, 1), (0, 4), (20, 1), (200, 1), (200, 4), (2000, 4)])
def test_attention_reads_the_low_bytes_of_the_keys_that_matter(backend, bits, outlier, spread):
    torch.manual_seed(0)
    heads, length, size = 8, 333, 32
    (keys, values), x = torch.randn(2, heads, length, size), torch.randint(2, (heads * size,)) * 2.0 - 1
    keys[..., 0] += outlier
    cache = pack_cache(keys, values, 1, backend)
    (q, q64), (zero, _), (o, o64) = (rounded(scale * torch.eye(len(x)), bits, backend) for scale in (spread, 0, 1))
    norms = (torch.ones_like(x), None, None, torch.ones_like(x))
    zero = zero._replace(bias=keys[:, 0].flatten())  # the new token is like the others
    layer = FusedDecoderLayer((q, zero, zero._replace(bias=None), o), None, norms, 0.0, backend=backend)
    out, _ = layer(x, torch.ones(size), torch.zeros(size), cache, length)
    held = (part.double() for part in unpack_cache(cache, length + 1))
    expected = o64 @ F.scaled_dot_product_attention((q64 @ x.double()).view(heads, 1, size), *held).flatten()
    error = (out.flatten() - x - expected).norm() / expected.norm()
    assert error < {4: 2e-2, 8: 1e-3}[bits]


@pytest.mark.parametrize("shape", [(1, 32, 16), (15, 37, 523), (16, 72, 300), (300, 130, 70)])
def test_the_check_passes(backend, shape):
    results = list(check_quantized(backend, shape))
    assert len(results) == 17 and [result for result in results if not result.passed] == []


def test_other_inputs_are_refused():
    matrix, _ = rounded(torch.ones(4, 8), 4)
    for x in (torch.ones(2, 9), torch.ones(2, 8).bfloat16(), torch.ones(2, 8, device="meta")):
        with pytest.raises(ValueError, match="weights take float32"):
            quantized_linear(x, matrix)
    assert quantized_linear(torch.ones(0, 8), matrix).shape == (0, 4)
    for wrong in (-1, 4):
        with pytest.raises(KernelError, match="outside the vocabulary"):
            look_up(torch.tensor([0, wrong]), matrix)
    with pytest.raises(ValueError, match="takes integers"):
        look_up(torch.ones(2), matrix)
    with pytest.raises(KernelError, match="at most 65,536"):
        rounded(torch.ones(1, 2**16 + 1), 8)
