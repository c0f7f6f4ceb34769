import json
import math
import random
import signal
from functools import partial

import pytest

from sparse_llm.sparsity.config import SparsityConfig
from sparse_llm.sparsity.controller import L1Controller
from tests.training.runs import TINY, assert_identical, launch, metrics, signal_after, write_documents


def settings(**changes):
    return SparsityConfig(**{"l1": 2e-5, "l1_scale": 64, "warmup_start": 0, "warmup_steps": 0, "reinit": 0} | changes)


@pytest.mark.parametrize("seed", range(20))
def test_reaches_the_target_of_a_slow_and_noisy_model_that_it_knows_nothing_about(seed):
    rng = random.Random(seed)
    steps, target = rng.choice([800, 5000]), rng.choice([0.05, 0.01, 0.003])
    halving, power, lag = 10 ** rng.uniform(-6, -4), rng.uniform(0.8, 2), rng.uniform(10, 60)
    controller, log_active = L1Controller(settings(target=target), steps, 1), math.log(0.5)
    for step in range(1, steps + 1):
        settled = 0.22 / (1 + (controller.coefficient(step) / halving) ** power)
        log_active += (math.log(settled) - log_active) / lag
        controller.observe(step, [math.exp(log_active + rng.gauss(0, 0.1))], 1)
    assert math.exp(log_active) == pytest.approx(target, rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_steers_layers_that_need_very_different_coefficients_each_to_the_target(seed):
    rng = random.Random(seed)
    halving, active = [10 ** rng.uniform(-6.5, -4) for _ in range(4)], [0.5] * 4
    controller = L1Controller(settings(target=0.02, target_per_layer=True), 1000, 4)
    for step in range(1, 1001):
        for layer, factor in enumerate(controller.layer_factors()):
            settled = 0.22 / (1 + controller.coefficient(step) * factor / halving[layer])
            active[layer] *= (settled / active[layer]) ** (1 / 20)
        controller.observe(step, [100 * fraction for fraction in active], 100)
    assert active == pytest.approx([0.02] * 4, rel=0.1)


def test_without_a_target_the_schedule_is_left_alone():
    config = settings(warmup_start=2, warmup_steps=4)
    controller = L1Controller(config, 10, 1)
    for step in range(1, 11):
        assert controller.coefficient(step) == config.l1_at(step)
        controller.observe(step, [0.5], 1)


@pytest.mark.parametrize("active", [0.0, 1.0])
def test_a_target_out_of_reach_leaves_the_coefficient_bounded(active):
    controller = L1Controller(settings(target=0.01), 100, 1)
    for step in range(1, 5000):
        controller.observe(step, [active], 1)
    assert controller.coefficient(5000) == pytest.approx(2e-2 if active else 2e-8)
    json.dumps(controller.state_dict(), allow_nan=False)


@pytest.mark.slow
def test_the_state_survives_a_resume(tmp_path):
    text = write_documents(tmp_path / "text.jsonl", 40)
    whole, broken = (
        [*TINY, f"data.files={text}", "sparsity.target=0.05", f"run.dir={tmp_path / name}"] for name in "ab"
    )
    launch(*whole).check()
    assert launch(*broken, prepare=partial(signal_after, 9, signal.SIGTERM)).codes == [143]
    launch(*broken).check()
    assert_identical(tmp_path / "b", tmp_path / "a")
    rows = metrics(tmp_path / "b")
    assert rows[8]["sparsity/l1"] != 3e-4
    assert rows[-1]["sparsity/set_point"] == pytest.approx(0.05)
