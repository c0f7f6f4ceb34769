import json
import random

import pytest
import torch

from sparse_llm.ops import KernelError, Planner
from sparse_llm.ops.mlp import layer_of
from sparse_llm.ops.plan import Layer, choose_plan


def planner(backend="auto", layers=2):
    return Planner(layer_of(torch.empty(1, 2048), torch.empty(5632, 0), backend), layers)


def test_auto_chooses_for_each_layer_and_goes_back():
    chooser = planner()
    assert [plan.sparse for plan in chooser.plans] == [False, False]
    for _ in range(2):
        chooser.observe([29, 2000], [0.01, 0])
    sparse, dense = chooser.plans
    assert (sparse.tile_slots, sparse.ell_width, sparse.backup_share, dense.sparse) == (32, 128, 1 / 8, False)
    chooser.observe([2000, 29], [0.01, 0])
    assert [plan.sparse for plan in chooser.plans] == [False, True]


def test_a_named_backend_never_goes_dense():
    chooser = planner("cpu")
    chooser.observe([5632, 0], [0, 0])
    assert {plan.backend for plan in chooser.plans} == {"cpu"}


@pytest.mark.parametrize("mean", range(10, 900, 37))
def test_noise_does_not_flip_the_plan(mean):
    chooser, rng, history = planner(layers=1), random.Random(mean), []
    for _ in range(60):
        chooser.observe([mean * rng.uniform(0.95, 1.05)], [0.01])
        history.append(chooser.plans[0])
    assert len(set(history)) <= 3
    assert len(set(history[30:])) == 1


def test_one_growth_is_enough_and_a_restored_planner_chooses_alike():
    rng, chooser = random.Random(0), planner()
    for _ in range(300):
        restored = planner()
        restored.load_state_dict(json.loads(json.dumps(chooser.state_dict())))
        nonzeros, needed = [10 ** rng.uniform(0, 3.5) for _ in range(2)], [rng.random() ** 3 for _ in range(2)]
        too_small = any(plan.sparse and plan.backup_share < n for plan, n in zip(chooser.plans, needed, strict=True))
        for each in (chooser, restored):
            assert each.grow(needed) == too_small
            assert not each.grow(needed)
            each.observe(nonzeros, needed)
        assert restored.plans == chooser.plans


def test_the_users_own_break_even_density(monkeypatch):
    monkeypatch.setenv("SPARSE_LLM_MAX_DENSITY", "0.01")
    chooser = planner()
    chooser.observe([29, 100], [0, 0])
    assert [plan.sparse for plan in chooser.plans] == [True, False]
    monkeypatch.setenv("SPARSE_LLM_MAX_DENSITY", "2%")
    with pytest.raises(KernelError, match="is not a fraction"):
        planner()


def test_a_gpu_changes_over_where_the_model_says_and_keeps_its_ell_rows_short(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "a GPU")
    layer = Layer("cuda", True, torch.device("cuda", 0), torch.bfloat16, 2048, 5632)
    assert [choose_plan(layer, nonzeros).sparse for nonzeros in (39, 40)] == [True, False]
    named = [choose_plan(layer._replace(automatic=False), nonzeros) for nonzeros in (29, 200, 5000)]
    assert [(plan.tile_slots, plan.ell_width) for plan in named] == [(32, 128), (64, 128), (257, 128)]


@pytest.mark.parametrize(
    ("major", "group", "active_groups", "is_sparse"),
    [
        (9, 128, 8, True),
        (9, 128, 12, False),
        (9, 16, 8, True),
        (9, 16, 44, False),
        (8, 128, 2, False),
        (9, 4, 2, False),
    ],
)
def test_on_a_gpu_groups_pay_only_while_few_are_active(monkeypatch, major, group, active_groups, is_sparse):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "a GPU")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (major, 0))
    chooser = Planner(Layer("cuda", True, torch.device("cuda"), torch.bfloat16, 2048, 5632, group=group), 1)
    chooser.observe([active_groups * group], [0])
    assert chooser.plans[0].sparse == is_sparse


def test_the_room_for_pairs_grows_at_once_stays_small_and_does_not_follow_noise():
    chooser, rng = (
        Planner(Layer("cuda", False, torch.device("cuda"), torch.bfloat16, 64, 1000, group=8), 1),
        random.Random(0),
    )
    for mean in (0.5, 0.02, 0.3, 0.004, 0.9):
        history = []
        for _ in range(30):
            needed = mean * rng.uniform(0.95, 1.05)
            assert chooser.grow([needed]) <= (not history) and needed <= chooser.plans[0].backup_share
            chooser.observe([1000 * needed], [needed])
            history.append(chooser.plans[0].backup_share)
        assert len(set(history)) <= 2 and max(history) < 2.1 * mean


def test_on_a_gpu_the_tokens_in_the_dense_backup_count_against_the_sparse_path():
    chooser = Planner(Layer("cuda", True, torch.device("cuda"), torch.bfloat16, 2048, 5632, max_density=0.007), 3)
    chooser.observe([29, 29, 35], [0.01, 0.1, 0])  # 35 of 5632 is above 0.58%
    assert [plan.sparse for plan in chooser.plans] == [True, False, False]
    chooser.observe([29, 29, 29], [0.1, 0.01, 0])
    assert [plan.sparse for plan in chooser.plans] == [False, True, True]
