"""In bf16 the L1 term's gradient is hundreds of times smaller than the one it is added to, and must survive that."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F

from sparse_llm.ops import Plan, planned_mlp
from sparse_llm.ops.dense import dense_stats, project_down
from tests.ops.targets import TARGETS, marks_for, open_target

pytestmark = pytest.mark.slow
LIBRARIES = [param.values[0][0] for param in TARGETS if param.values[0][1] == torch.bfloat16]


def both_blocks(name, marks=()):
    """Where a case takes seconds, CI runs only the gated block."""
    yield pytest.param(name, True, id=f"{name}-gated", marks=marks)
    if name in ("cuda-emulated", "compiled", "own penalty compiled", "wide"):
        marks = [*marks, pytest.mark.exhaustive]
    yield pytest.param(name, False, id=f"{name}-plain", marks=marks)


def assert_whole_l1_gradient(block, gated, tokens, hidden=16, neurons=64, activation=torch.relu, device="cpu", group=1):
    generator = torch.Generator().manual_seed(0)
    x, grad_y = torch.randn(2, tokens, hidden, generator=generator).bfloat16()
    gate, up, down = (torch.randn(3, neurons, hidden, generator=generator) / hidden**0.5).bfloat16()
    # Tokens come in pairs with opposite gradients of y, so that rounding the weights' gradients hides nothing.
    x[1::2], grad_y[1::2] = x[::2], -grad_y[::2]
    gate = gate[::group]
    wide = [weight.double().requires_grad_() for weight in (gate, up)[not gated :]]
    exact = activation(x.double() @ wide[0].T).repeat_interleave(group, 1) * (x.double() @ wide[1].T if gated else 1)
    exact = torch.cat(torch.autograd.grad(exact.abs().sum(), wide))
    for ratio in (300, 1000):
        each = (grad_y.float() @ down.float().T).std().item() / ratio
        weights = [weight.to(device).requires_grad_() for weight in (gate.clone(), up.clone())[not gated :]]
        y, stats = block(x.to(device), weights[0] if gated else None, weights[-1], down.to(device))
        grads = torch.autograd.grad((y.float() * grad_y.to(device)).sum() + each * tokens * stats.l1, weights)
        fraction = (torch.cat(grads).cpu().double() * exact).sum() / exact.square().sum() / each
        assert fraction.item() == pytest.approx(1, abs=0.03), ratio


@pytest.mark.parametrize(("name", "gated"), [case for name in LIBRARIES for case in both_blocks(name, marks_for(name))])
def test_the_kernels(name, gated):
    target = open_target(name, torch.bfloat16)
    plan = Plan(target.backend, 257, ell_width=32, backup_share=1.0)  # about half of the tokens go to the backup
    assert_whole_l1_gradient(partial(planned_mlp, plan=plan), gated, 4096, device=target.device)


@pytest.mark.parametrize("backend", ["cpu", "cuda-emulated", "dense"])
def test_a_shared_gate(backend):
    assert_whole_l1_gradient(partial(planned_mlp, plan=Plan(backend, backup_share=0.7)), True, 8192, group=8)


def trainers_formula(activation, penalty, x, gate, up, down):
    activated = activation(F.linear(x, up if gate is None else gate))
    y, per_token = project_down(activated if gate is None else activated * F.linear(x, up), down, penalty)
    return y, dense_stats(activated, per_token).averaged()


WAYS = ("eager", "compiled", "silu", "own penalty", "own penalty compiled", "autocast", "wide")


@pytest.mark.parametrize(("way", "gated"), [case for way in WAYS for case in both_blocks(way)])
def test_the_dense_path(gated, way):
    activation = F.silu if way == "silu" else torch.relu
    penalty = (lambda hidden: hidden.abs().sum(-1)) if way.startswith("own") else None
    block = partial(planned_mlp, plan=Plan()) if way == "eager" else partial(trainers_formula, activation, penalty)

    def under_autocast(*tensors):
        with torch.autocast("cpu", torch.bfloat16):
            return block(*(tensor if tensor is None else tensor.float() for tensor in tensors))

    run = torch.compile(block, fullgraph=True) if "compiled" in way else under_autocast if way == "autocast" else block
    assert_whole_l1_gradient(run, gated, 8192, hidden=1024 if way == "wide" else 16, activation=activation)
