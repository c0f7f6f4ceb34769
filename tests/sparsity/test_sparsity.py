import pytest
import torch

from sparse_llm.sparsity.config import SparsityConfig
from sparse_llm.sparsity.dead_neurons import revive

WEIGHT = torch.randn(200, 64, generator=torch.Generator().manual_seed(0))
FIRED = torch.arange(200) % 3 == 0


def revived(fired=FIRED, rows=slice(0, 200), seed=0, step=1, layer=0):
    weight = WEIGHT[rows].clone()
    revive(weight, rows.start, fired, 0.1, seed=seed, step=step, layer=layer)
    return weight


def test_the_papers_warm_up():
    config = SparsityConfig(l1=3e-4, l1_scale=64, warmup_start=5000, warmup_steps=5000, reinit=0)
    values = [config.l1_at(step) for step in (1, 5000, 7500, 10_000, 30_000)]
    assert values == pytest.approx([0, 0, 1.5e-4, 3e-4, 3e-4])


def test_without_a_warm_up_the_first_step_has_the_whole_coefficient():
    assert SparsityConfig(l1=2e-5, l1_scale=64, warmup_start=0, warmup_steps=0, reinit=0).l1_at(1) == 2e-5


def test_only_dead_rows_move_and_by_the_stated_noise():
    weight = revived()
    assert torch.equal(weight[FIRED], WEIGHT[FIRED])
    noise = (weight - 0.9 * WEIGHT)[~FIRED] / 0.1
    assert float(noise.std()) == pytest.approx(0.02, rel=0.03)
    assert abs(float(noise.mean())) < 1e-3


def test_a_neurons_noise_depends_on_seed_step_and_layer_only():
    assert torch.equal(torch.cat([revived(rows=slice(0, 67)), revived(rows=slice(67, 200))]), revived())
    assert torch.equal(revived(fired=torch.zeros(200, dtype=torch.bool))[~FIRED], revived()[~FIRED])
    others = [revived(), revived(seed=1), revived(step=2), revived(layer=1)]
    assert len({float(weight[1].sum()) for weight in others}) == 4
