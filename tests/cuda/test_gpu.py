"""What only a real GPU can show, beyond the op suite."""

import pytest
import torch

from sparse_llm.ops import Plan, planned_mlp, sparse_mlp
from tests.ops.reference import assert_exact, make_inputs
from tests.ops.targets import GPU, Target

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs an NVIDIA GPU")]
CUDA = Target("cuda", GPU, torch.bfloat16)


def block(*inputs):
    return sparse_mlp(*inputs, backend="cuda")


def test_the_papers_block_on_a_side_stream():
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_exact(block, make_inputs(CUDA, 1030, 2048, 5632, [0.005] * 1020 + [0.2] * 10))


@pytest.mark.parametrize("tokens", [1, 1024])
def test_inference_replays_from_a_cuda_graph(tokens):
    x, *weights = make_inputs(CUDA, tokens, 2048, 5632, 0.005)
    block(x, *weights)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        y, _ = block(x, *weights)
    x.copy_(make_inputs(CUDA, tokens, 2048, 5632, 0.02, seed=1)[0])
    graph.replay()
    assert torch.equal(y, block(x, *weights)[0])


def test_a_planned_training_step_never_waits_for_the_device():
    inputs = [tensor.requires_grad_() for tensor in make_inputs(CUDA, 64, 256, 700, 0.01)]
    block(*inputs)
    torch.cuda.set_sync_debug_mode("error")
    try:
        y, stats = planned_mlp(*inputs, Plan("cuda"))
        (y.sum() + stats.l1).backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert all(tensor.grad.isfinite().all() for tensor in inputs)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_runs_on_the_inputs_device_and_leaves_the_current_one():
    assert_exact(block, make_inputs(Target("cuda", torch.device("cuda", 1), torch.bfloat16), 40, 64, 520, 0.05))
    assert torch.cuda.current_device() == 0
