"""The screened gate finds float64's active set, also on inputs that are built against it."""

import math
import random
import shutil
import signal
from functools import partial

import pytest
import torch

import sparse_llm
from sparse_llm.bench.models import ModelPair
from sparse_llm.ops.native import block, cpu
from sparse_llm.ops.native.backends import open_library
from sparse_llm.ops.native.cpu import PLAIN, SCREENED, choose_gate
from sparse_llm.ops.native.library import Kernels
from tests.models import trained_run
from tests.ops.reference import make_inputs
from tests.ops.targets import CPU, CPU_TARGETS, cpu_library, needs_simde, open_target
from tests.training.runs import TINY, assert_identical, launch, metrics, signal_after, write_documents

NORM = 46000  # to which the screen scales a row
ROWS = 16
# SIMDe takes seconds for a large shape.
LARGE_TARGETS = [
    pytest.param(target, id=name, marks=[*marks, pytest.mark.exhaustive] if needs_simde(target[0]) else marks)
    for (target,), marks, name in CPU_TARGETS
]


@pytest.fixture(params=CPU_TARGETS)
def screen(request):
    target = open_target(*request.param)
    return partial(assert_same_active_set, open_library(target.backend, CPU), dtype=target.dtype)


def screened(library, x, gate):
    """relu(x gate^T), and the fraction of the scores that were computed in full."""
    kernels, candidates = Kernels(library, x, len(gate)), torch.zeros((), dtype=torch.int64)
    kernels.count_candidates(candidates)
    twell = block.empty_twell(kernels, 257)
    twell.tiles.zero_()
    block.run_gate(kernels, SCREENED, x, gate, twell)
    index, dense = twell.tiles.view(torch.int16)[..., 0].long(), torch.zeros(*twell.tiles.shape[:2], 256).double()
    stored = torch.arange(1, 257) <= index[..., :1]
    dense.scatter_add_(2, index[..., 1:], twell.tiles[..., 1:, 1].double().where(stored, 0))
    return dense.flatten(1)[:, : len(gate)], int(candidates) / len(x) / len(gate)


def assert_same_active_set(library, x, gate, dtype=torch.float32, most_candidates=0.2):
    """Beyond a fifth of candidates the plain gate takes over, and the screen would not be tested."""
    x, gate = x.to(dtype).contiguous(), gate.to(dtype).contiguous()
    values, fraction = screened(library, x, gate)
    exact = x.double() @ gate.double().T
    rounding = 2**-20 * (x.double().abs() @ gate.double().abs().T).nan_to_num(0, 0)
    clear = ~(exact.abs() <= rounding) | (rounding == 0)
    assert torch.equal((values != 0)[clear], (exact.relu() != 0)[clear]), "another active set"
    finite = exact.isfinite()
    torch.testing.assert_close(values[~finite], exact.relu()[~finite], equal_nan=True)
    # The usual bound for a sum of K terms in fp32, and the rounding of the result.
    allowed = (1 + x.shape[1] / 16) * rounding + torch.finfo(dtype).eps / 2 * exact.abs()
    assert ((values - exact.relu()).abs() <= allowed)[finite].all()
    assert fraction <= most_candidates
    return fraction


def among_quiet_neurons(x, gate):
    """Fills a tile up with neurons that face away from all these tokens."""
    rows = x.double().nan_to_num(0, 0, 0)
    away = -(rows / rows.norm(dim=1, keepdim=True).clamp(min=1e-300)).sum(0)
    return x, torch.cat([gate, away.to(gate).expand(256 - len(gate), -1)])


def signs(generator, *shape):
    return torch.randint(2, shape, generator=generator).double() * 2 - 1


def against_the_rounding(hidden, seed):
    """Token i and neuron i have a positive score, though all their entries round against it by nearly half a step."""
    generator, size = torch.Generator().manual_seed(seed), hidden - 4
    level, ours = math.floor(NORM / hidden**0.5) - 2, signs(generator, ROWS, size)
    theirs = ours * torch.stack([(torch.randperm(size, generator=generator) % 2) * 2 - 1 for _ in range(ROWS)])
    x, gate = torch.zeros(2, ROWS, hidden, dtype=torch.float64)
    x[:, :size], gate[:, :size] = level * ours + 0.47 * theirs, level * theirs + 0.47 * ours
    x[:, -1] = math.isqrt(int(0.95 * 2 * 0.47 * size * level))  # takes back 95% of what the fractions add
    gate[:, -1] = -x[:, -1]
    for rows, spare in ((x, -2), (gate, -3)):  # so that a step is exactly 1
        rows[:, spare] = (NORM**2 - rows.square().sum(1)).sqrt()
        rows *= 2.0 ** torch.randint(-20, 5, (ROWS, 1), generator=generator)
    assert ((x * gate).sum(1) > 0).all()
    return among_quiet_neurons(x, gate)


def against_the_range(hidden, seed):
    """Neurons that equal a token, or its negative, give the largest sums; lone entries are the largest integers."""
    x = signs(torch.Generator().manual_seed(seed), ROWS, hidden)
    x[0], x[1, 1:], x[2, 2:], x[3, 3:] = 1, 0, 0, 1e-3
    return among_quiet_neurons(x, torch.cat([x, -x]))


@pytest.mark.parametrize("hidden", [256, 2048, 16384])
@pytest.mark.parametrize("build", [against_the_rounding, against_the_range])
def test_inputs_built_against_it(screen, build, hidden):
    screen(*build(hidden, seed=hidden))


@pytest.mark.parametrize("seed", range(12))
def test_outliers_scales_zeros_and_what_is_not_finite(screen, seed):
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    hidden = rng.choice([33, 257, 1000, 2048])
    x, gate = torch.randn(2, ROWS, hidden, generator=generator)
    for rows in (x, gate):
        rows[:, rng.sample(range(hidden), 3)] *= rng.choice([1, 30, 1000])
        rows *= 10.0 ** torch.randint(-6, 7, (ROWS, 1), generator=generator)
        if seed % 3:
            rows[rng.randrange(ROWS), rng.randrange(hidden)] = rng.choice([math.nan, math.inf, -math.inf])
        else:
            rows[rng.randrange(ROWS)] *= rng.choice([0, 0, 1e-15, 1e9])
    x[:, 0] = 4 * x.nan_to_num(0, 0, 0).norm(dim=1) * rng.choice([1, 100])  # a shared mean, which the quiet ones oppose
    gate[:, 0] = 0
    screen(*among_quiet_neurons(x, gate))


def assert_right_at_any_thread_count(screen, shape):
    library, tokens = screen.args[0], shape[0]
    # A stretch of dense tokens hands some tiles to the plain gate.
    density = [0.9 if 256 <= token < 280 else 0.01 for token in range(tokens)]
    target = open_target("portable", screen.keywords["dtype"])
    x, gate, _, _ = make_inputs(target, *shape, density)
    screen(x, gate, most_candidates=1)
    threads, runs = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            runs.append(screened(library, x, gate))
    finally:
        torch.set_num_threads(threads)
    assert runs[0][0].equal(runs[1][0]) and runs[0][1] == runs[1][1]


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 7, 300), (70, 65, 257), (300, 32, 520)], ids=str)
def test_any_shape_and_any_number_of_threads(screen, shape):
    assert_right_at_any_thread_count(screen, shape)


@pytest.mark.parametrize("screen", LARGE_TARGETS, indirect=True)
def test_many_tokens_and_neurons(screen):
    assert_right_at_any_thread_count(screen, (1300, 16, 3000))


def test_few_candidates_are_not_active(screen):
    x, gate, _, _ = make_inputs(open_target("portable", torch.float32), 64, 2048, 512, 0.02)
    assert screen(x, gate) < 1.25 * (x @ gate.T > 0).float().mean()


@pytest.mark.slow
def test_the_layers_of_a_trained_model(screen, tmp_path_factory):
    model = sparse_llm.load(
        trained_run(tmp_path_factory, "model.hidden_size=128", "sparsity.l1=1e-4"), dtype=torch.float32
    )
    tokens = torch.randint(257, 301, (8, 32), generator=torch.Generator().manual_seed(0))
    fractions = [
        screen(layer.x, layer.gate.detach(), most_candidates=1)
        for layer, _ in ModelPair(model, tokens, "cpu").watch(tokens)
    ]
    assert any(0.005 < fraction < 0.2 for fraction in fractions), fractions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "build"),
    [
        ("ceil(2 * kMostNorm", "ceil(1.7 * kMostNorm", against_the_rounding),
        ("kNorm = 46000", "kNorm = 46500", against_the_range),
    ],
    ids=["a narrower margin", "a wider range"],
)
def test_these_tests_notice(old, new, build, tmp_path, monkeypatch):
    source = shutil.copytree(cpu.SOURCES, tmp_path / "kernels") / "cpu" / "screen.h"
    assert source.read_text().count(old) == 1
    source.write_text(source.read_text().replace(old, new))
    monkeypatch.setattr(cpu, "SOURCES", tmp_path / "kernels")
    monkeypatch.setenv("SPARSE_LLM_CACHE", str(tmp_path))
    library = cpu_library("portable", ["-Og"])
    for hidden in (256, 2048):
        with pytest.raises(AssertionError, match="another active set"):
            assert_same_active_set(library, *build(hidden, seed=hidden))


@pytest.mark.parametrize(
    ("isa", "intel", "tokens", "hidden", "slots", "expected"),
    [
        ("avx512-vnni", True, 2048, 2048, 32, SCREENED),
        ("avx-vnni", True, 48, 256, 128, SCREENED),
        ("avx512-vnni", True, 16, 2048, 32, PLAIN),
        ("avx512-vnni", True, 2048, 128, 32, PLAIN),
        ("avx512-vnni", True, 2048, 2048, 257, None),
        ("avx512-vnni", False, 2048, 2048, 257, PLAIN),
        ("avx512", True, 2048, 2048, 32, None),
        ("portable", False, 2048, 2048, 32, None),
    ],
)
def test_the_gate_is_chosen_by_counts_and_hardware(monkeypatch, isa, intel, tokens, hidden, slots, expected):
    monkeypatch.setattr(cpu, "is_intel", lambda: intel)
    assert choose_gate(isa, tokens, torch.empty(8, hidden), slots) == expected


def always_screen(then=None):
    cpu.choose_gate = lambda *_: SCREENED
    if then:
        then()


@pytest.mark.slow
def test_a_screened_run_resumes_bit_for_bit(tmp_path):
    command = [*TINY, f"data.files={write_documents(tmp_path / 'text.jsonl', 40)}"]
    launch(*command, f"run.dir={tmp_path / 'whole'}", prepare=always_screen).check()
    stop = partial(always_screen, partial(signal_after, 16, signal.SIGTERM))
    assert launch(*command, f"run.dir={tmp_path / 'broken'}", prepare=stop).codes == [143]
    launch(*command, f"run.dir={tmp_path / 'broken'}", prepare=always_screen).check()
    assert metrics(tmp_path / "whole")[15]["sparsity/active_fraction"] < 0.2  # or the plain gate would take over
    assert_identical(tmp_path / "broken", tmp_path / "whole")
