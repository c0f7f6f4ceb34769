"""How much the CUDA kernels load, and how evenly, as the emulator counts it at the paper's width."""

import pytest
import torch

from tests.cuda import h100

pytestmark = pytest.mark.slow
TOKENS, ROW = 400, 2 * h100.HIDDEN


@pytest.fixture(scope="module")
def even():
    return h100.count(h100.even(TOKENS))


def test_even_activity_loads_each_active_row_and_little_else(even):
    rows = int(h100.even(TOKENS).sum()) * ROW
    assert 2 * rows <= h100.loaded(even[0]) <= 2.05 * rows
    assert 7 * rows <= h100.loaded(even[1]) <= 7.1 * rows  # the gate's and up's gradients share one gather


def test_dense_tokens_do_not_hold_a_warp_for_long(even):
    for calls, usual in zip(h100.count(h100.with_dense_tokens(h100.even(TOKENS))), even, strict=True):
        assert h100.longest(calls) <= 4 * h100.longest(usual)


def test_tokens_share_the_rows_of_hot_neurons(even):
    active = h100.even(TOKENS, 9)
    active[:, :3200:32] = torch.rand(TOKENS, 100, generator=torch.Generator().manual_seed(1)) < 0.2
    assert h100.loaded(h100.count(active)[0]) < 0.6 * h100.loaded(even[0])


def test_a_widened_layer_has_the_papers_count_and_dead_share_and_its_own_skew():
    rates = torch.tensor([0.0] * 50 + [0.01] * 45 + [0.2] * 5)
    wide = h100.widened(torch.rand(4000, 100, generator=torch.Generator().manual_seed(0)) < rates)
    assert wide.sum(1).float().mean() == pytest.approx(29, rel=0.02)
    assert (~wide.any(0)).float().mean() == pytest.approx(0.3, abs=0.005)
    assert wide.sum(0).topk(394).values.sum() / wide.sum() == pytest.approx(1 / 1.45, abs=0.04)
