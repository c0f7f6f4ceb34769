from functools import partial

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from sparse_llm.ops import KernelError, Plan, planned_mlp, sparse_mlp
from sparse_llm.ops.custom_ops import mlp_backward, mlp_infer, mlp_train
from tests.ops.reference import TOLERANCE, assert_exact, evaluate, exact_block, make_inputs
from tests.ops.targets import CPU, Target

FP32 = Target("cpu", CPU, torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("gated", [True, False])
def test_opcheck(dtype, gated):
    x, gate, up, down = make_inputs(Target("cpu", CPU, dtype), 8, 24, 300, [0.02, 0.02, 0, 0.5] * 2)
    tensors = (x, gate, up if gated else None, down, None if gated else up[:, 1] / 10)  # squared, or with a bias
    results = [torch.library.opcheck(mlp_infer, (*tensors, None, "cpu", gated, 32))]
    _, l1, counts, _, needed, *hybrid = mlp_train(*tensors, None, "cpu", gated, 32, 16, 1, True)
    results.append(
        torch.library.opcheck(mlp_backward, (x, l1, *tensors, [needed, counts, *hybrid], "cpu", gated, 32, True, True))
    )
    leaves = [None if tensor is None else tensor.clone().requires_grad_() for tensor in tensors]
    results += [torch.library.opcheck(mlp_train, (*leaves, None, "cpu", gated, 32, 16, rows, True)) for rows in (1, 4)]
    assert {outcome for result in results for outcome in result.values()} == {"SUCCESS"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "block",
    [partial(sparse_mlp, backend="cpu"), sparse_mlp, partial(planned_mlp, plan=Plan("cpu", backup_share=1.0))],
    ids=["cpu", "auto", "planned"],
)
def test_compiles_without_a_graph_break(block):
    torch.compiler.reset()
    compiled = torch.compile(block, fullgraph=True, backend="aot_eager")
    for tokens in (8, 12):  # the second size makes the shape symbolic
        assert_exact(compiled, make_inputs(FP32, tokens, 24, 300, [0.02, 0.5] * (tokens // 2)))


@pytest.mark.parametrize("backend", ["auto", "dense"])
@pytest.mark.parametrize("tokens", [5, 500, 600])
@pytest.mark.parametrize("density", [0.01, 0.6])
def test_auto_and_dense_are_right_and_auto_follows_the_density(backend, tokens, density):
    inputs = make_inputs(FP32, tokens, 40, 300, density)
    with torch.profiler.profile() as profile:
        assert_exact(partial(sparse_mlp, backend=backend), inputs)
    used_kernels = any(event.name.startswith("sparse_llm::") for event in profile.events())
    assert used_kernels == (backend == "auto" and density == 0.01 and tokens > 5)


def test_autocast_computes_in_bf16_and_gives_fp32_gradients():
    inputs = make_inputs(Target("cpu", CPU, torch.bfloat16), 9, 32, 100, 0.1)
    block = partial(sparse_mlp, backend="cpu")
    results = evaluate(torch.autocast("cpu", torch.bfloat16)(block), [tensor.float() for tensor in inputs])
    assert (results["y"].dtype, results["grad up"].dtype) == (torch.bfloat16, torch.float32)
    torch.testing.assert_close(results, evaluate(block, inputs), rtol=0, atol=0, check_dtype=False)


def test_under_activation_checkpointing():
    block = partial(checkpoint, partial(sparse_mlp, backend="cpu"), use_reentrant=False)
    assert_exact(block, make_inputs(FP32, 8, 24, 300, [0.02, 0.5] * 4))


def test_sees_weights_changed_in_place():
    inputs = make_inputs(FP32, 20, 24, 300, 0.05)
    assert_exact(partial(sparse_mlp, backend="cpu"), inputs)
    for weight, other in zip(inputs, make_inputs(FP32, 20, 24, 300, 0.05, seed=1), strict=True):
        weight.data.copy_(other)
    assert_exact(partial(sparse_mlp, backend="cpu"), inputs)


def test_bad_arguments_name_the_cause():
    x, gate, up, down = make_inputs(FP32, 4, 8, 20, 0.1)
    with pytest.raises(ValueError, match=r"down is \[8, 20\].*transposed"):
        sparse_mlp(x, gate, up, down.T)
    with pytest.raises(ValueError, match=r"gate is torch.bfloat16"):
        sparse_mlp(x, gate.bfloat16(), up, down)
    with pytest.raises(KernelError, match="take float32 or bfloat16"):
        sparse_mlp(x.half(), gate.half(), up.half(), down.half(), backend="cpu")
    with pytest.raises(KernelError, match="no backend 'gpu'"):
        sparse_mlp(x, gate, up, down, backend="gpu")
    with pytest.raises(KernelError, match="backend=cuda cannot run on cpu"):
        sparse_mlp(x, gate, up, down, backend="cuda")


@pytest.mark.parametrize("trained", range(4), ids=["x", "gate", "up", "down"])
def test_the_dense_path_spares_what_a_lone_gradient_needs(trained):
    inputs = make_inputs(FP32, 8, 24, 300, 0.3)
    wide = [tensor.double() for tensor in inputs]
    got, wanted = inputs[trained].requires_grad_(), wide[trained].requires_grad_()
    sparse_mlp(*inputs, backend="dense")[0].square().sum().backward()
    exact_block(*wide)[0].square().sum().backward()
    assert (got.grad - wanted.grad).norm() <= TOLERANCE[torch.float32] * wanted.grad.norm()
