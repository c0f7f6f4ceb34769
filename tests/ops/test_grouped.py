"""The MLP with a shared gate: the CPU's kernels on every instruction set, and the GPU's PyTorch code on the CPU."""

import random
from functools import partial

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from sparse_llm.bench.race import kept_bytes
from sparse_llm.ops import KernelError, Plan, planned_mlp, sparse_mlp
from sparse_llm.ops.grouped import grouped_backward, grouped_forward
from tests.ops.reference import TOLERANCE, assert_exact, evaluate, exact_block, make_inputs
from tests.ops.targets import CPU, CPU_TARGETS, GPU, SANITIZED, Target, open_target

FP32, BF16 = Target("cpu", CPU, torch.float32), Target("cpu", CPU, torch.bfloat16)
GROUPED_MM = [pytest.param(Target("cuda-emulated", CPU, torch.bfloat16), id="grouped_mm")]
GROUPED_MM += [pytest.param(Target("cuda", GPU, torch.bfloat16), id="gpu")] * torch.cuda.is_available()


@pytest.fixture(params=[p for p in CPU_TARGETS if p.values[0][0] == SANITIZED] or CPU_TARGETS + GROUPED_MM)
def target(request):
    return request.param if isinstance(request.param, Target) else open_target(*request.param)


def grouped_inputs(target, tokens, hidden, groups, group, density, seed=0):
    x, gate, *_ = make_inputs(target, tokens, hidden, groups, density, seed=seed)
    up, down = torch.randn(2, groups * group, hidden, generator=torch.Generator().manual_seed(seed + 1)) / hidden**0.5
    return [x, gate, up.to(x), down.to(x)]


def kernels(target):
    return partial(sparse_mlp, backend=target.backend)


@pytest.mark.parametrize("density", [0, 0.02, 0.125, 0.5, 1])
def test_any_density(target, density):
    expected = assert_exact(kernels(target), grouped_inputs(target, 37, 40, 24, 16, density))
    assert expected["nonzeros"].double().mean() / (24 * 16) == pytest.approx(density, rel=0.5)


@pytest.mark.parametrize(
    "shape",
    [
        *[(1, 1, 1, 2), (1, 200, 5, 16), (2, 7, 3, 3), (13, 97, 65, 2), (50, 96, 4, 24), (5, 193, 2, 128)],
        *[(70, 15, 1, 51), (1024, 8, 2, 8), (1025, 9, 3, 5), (2100, 8, 2, 4), (3, 33, 130, 7)],
    ],
    ids=str,
)
def test_any_shape(target, shape):
    assert_exact(kernels(target), grouped_inputs(target, *shape, density=0.6))


@pytest.mark.parametrize("seed", range(6))
def test_random_shapes_and_densities(target, seed):
    rng = random.Random(seed)
    shape = rng.randint(1, 60), rng.randint(2, 120), rng.randint(1, 20), rng.randint(2, 36)
    density = [rng.choice([0, 0.03, 0.1, 0.3, 1]) for _ in range(shape[0])]
    assert_exact(kernels(target), grouped_inputs(target, *shape, density, seed=seed))


def test_squared_relu(target):
    inputs = grouped_inputs(target, 20, 24, 9, 12, 0.3)
    results = evaluate(partial(kernels(target), squared=True), inputs)
    wanted = evaluate(partial(exact_block, power=2), [tensor.cpu().double() for tensor in inputs])
    for name, value in results.items():
        assert (value.double() - wanted[name].double()).norm() <= TOLERANCE[target.dtype] * wanted[name].double().norm()


def test_strided_tensors_no_tokens_and_frozen_weights(target):
    x, gate, up, down = grouped_inputs(target, 12, 40, 6, 8, 0.4)
    x = x.repeat_interleave(2, 1)[:, ::2].view(3, 4, 40).transpose(0, 1)
    assert_exact(kernels(target), [x, gate.repeat_interleave(8, 0)[::8], up, down.T.contiguous().T])
    assert_exact(kernels(target), [x, gate.T.contiguous().T, up, down])
    assert_exact(kernels(target), [x[:0], gate, up, down])
    for output in range(2):
        got, wanted = x.detach().requires_grad_(), x.double().requires_grad_()
        for block, inputs in ((kernels(target), got), (exact_block, wanted)):
            y, stats = block(inputs, *(weight.to(inputs) for weight in (gate, up, down)))
            (y.sum(), stats[0])[output].backward()
        assert (got.grad - wanted.grad).norm() <= TOLERANCE[target.dtype] * wanted.grad.norm()


@pytest.mark.parametrize("poisoned", range(2), ids=["x", "gate"])
def test_nan_spreads_as_in_dense_pytorch(target, poisoned):
    inputs = grouped_inputs(target, 6, 24, 10, 4, 0.2)
    inputs[poisoned][2, 5] = torch.nan
    results, wanted = evaluate(kernels(target), inputs), evaluate(exact_block, [t.cpu().double() for t in inputs])
    assert results["l1"].isnan() and results["grad up"].isnan().any()
    assert torch.equal(results["y"].isnan(), wanted["y"].isnan())
    assert torch.equal(results["nonzeros"].long(), wanted["nonzeros"])


def test_repeats_bit_for_bit_at_any_thread_count(target):
    threads, runs = torch.get_num_threads(), []
    inputs = grouped_inputs(target, 1030, 100, 35, 3, 0.05)
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            runs.append(evaluate(kernels(target), inputs))
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(runs[1:], runs[:1] * 2, rtol=0, atol=0)


def test_the_ungrouped_kernels_agree_on_repeated_gate_rows():
    x, gate, up, down = grouped_inputs(FP32, 50, 64, 20, 16, 0.125)
    grouped = evaluate(kernels(FP32), [x, gate, up, down])
    repeated = evaluate(kernels(FP32), [x, gate.repeat_interleave(16, 0), up, down])
    repeated["grad gate"] = repeated["grad gate"].view(20, 16, 64).sum(1)
    torch.testing.assert_close(grouped, repeated, rtol=1e-4, atol=1e-4)


def test_only_the_active_pairs_are_kept_for_the_backward_pass():
    inputs = [tensor.requires_grad_() for tensor in grouped_inputs(FP32, 256, 32, 64, 16, 0.125)]
    active = int(sparse_mlp(*inputs, "dense")[1].nonzeros.sum())
    assert 4 * active < kept_bytes(partial(sparse_mlp, *inputs, "cpu"), inputs) < 1.2 * 4 * active


def test_on_a_gpu_too_little_room_is_reported_and_enough_is_right():
    inputs = grouped_inputs(BF16, 16, 32, 8, 8, [1, 0, 0, 0] * 4)
    small, roomy = (Plan("cuda-emulated", backup_share=share) for share in (1 / 8, 0.6))
    assert planned_mlp(inputs[0].clone().requires_grad_(), *inputs[1:], small)[1].backup_share == 0.25
    assert_exact(partial(planned_mlp, plan=roomy), inputs)
    assert_exact(partial(planned_mlp, plan=small, checked=True), inputs)
    with pytest.raises(KernelError, match="at most 1023 groups, not 1024"):
        sparse_mlp(*grouped_inputs(BF16, 1, 8, 1024, 2, 0.1), "cuda-emulated")


@pytest.mark.parametrize(("density", "is_sparse"), [(0.1, True), (0.6, False)])
@pytest.mark.parametrize("tokens", [300, 900])  # whose density is counted, and sampled
def test_auto_counts_neurons_and_dense_is_right(tokens, density, is_sparse, monkeypatch):
    monkeypatch.setenv("SPARSE_LLM_MAX_DENSITY", "0.3")
    inputs = grouped_inputs(FP32, tokens, 40, 32, 16, density)
    with torch.profiler.profile() as profile:
        assert_exact(sparse_mlp, inputs)
    assert any(event.name.startswith("sparse_llm::grouped") for event in profile.events()) == is_sparse


def test_a_gate_whose_rows_do_not_divide_the_neurons_is_refused():
    x, gate, up, down = grouped_inputs(FP32, 4, 8, 5, 4, 0.5)
    with pytest.raises(ValueError, match="gate has 3 rows, which 20 neurons cannot share in equal groups"):
        sparse_mlp(x, gate[:3], up, down)
    with pytest.raises(ValueError, match=r"gate is \[5, 7\]"):
        sparse_mlp(x, gate[:, :7], up, down)


def test_under_autocast_and_activation_checkpointing():
    inputs = grouped_inputs(BF16, 9, 32, 10, 8, 0.3)
    block = partial(checkpoint, kernels(BF16), use_reentrant=False)
    results = evaluate(torch.autocast("cpu", torch.bfloat16)(block), [tensor.float() for tensor in inputs])
    assert (results["y"].dtype, results["grad gate"].dtype) == (torch.bfloat16, torch.float32)
    torch.testing.assert_close(results, evaluate(kernels(BF16), inputs), rtol=0, atol=0, check_dtype=False)


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.parametrize("backend", ["cpu", "cuda-emulated"])
def test_compiles_without_a_graph_break(backend):
    torch.compiler.reset()
    block = partial(planned_mlp, plan=Plan(backend, backup_share=0.7))
    compiled = torch.compile(block, fullgraph=True, backend="aot_eager")
    for tokens in (8, 12):  # the second size makes the shape symbolic
        assert_exact(compiled, grouped_inputs(BF16, tokens, 24, 6, 8, 0.3))


@pytest.mark.slow
def test_opcheck():
    inputs = grouped_inputs(FP32, 8, 24, 6, 8, 1)  # no room is left unwritten, which opcheck would compare
    y, l1, _, _, *kept = grouped_forward(*inputs, "cpu", False, True, 0)
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    results = [
        torch.library.opcheck(grouped_forward, (*inputs, "cpu", False, False, 0)),
        torch.library.opcheck(grouped_forward, (*leaves, "cpu", True, True, 8 * 6)),
        torch.library.opcheck(grouped_backward, (y, l1, inputs, kept, "cpu", False, True)),
    ]
    assert {outcome for result in results for outcome in result.values()} == {"SUCCESS"}
