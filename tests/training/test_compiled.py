"""What Dynamo traces has the eager gradients, on every version of torch."""

from functools import partial

import pytest
import torch

from sparse_llm.sparsity.penalties import PENALTIES
from tests.model.test_transformer import relative_error
from tests.training.test_step import L1, TOKENS, gradients, learner

pytestmark = [pytest.mark.slow, pytest.mark.versions]


@pytest.mark.parametrize(
    ("overrides", "tolerance"),
    [
        ("kernels.backend=dense model.qk_norm=true sparsity.balance=1 sparsity.weight_by_norm=true", 1e-5),
        ("kernels.backend=dense model.gated=false model.activation=relu2 train.activation_checkpointing=true", 1e-5),
        ("kernels.backend=dense sparsity.penalty=squares train.mask_documents=true", 1e-5),
        ("kernels.backend=dense model.activation=silu train.dtype=bf16 train.micro_batch_size=4", 2e-2),
    ],
)
def test_every_gradient_is_the_eager_one(monkeypatch, overrides, tolerance):
    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    monkeypatch.setitem(PENALTIES, "squares", lambda hidden, _: hidden.square().sum(-1))
    eager, compiled = (learner(*overrides.split(), f"train.compile={compiles}") for compiles in (False, True))
    for each in (eager, compiled):
        each.accumulate_gradients(TOKENS, L1)
    for name, gradient in gradients(compiled).items():
        assert relative_error(gradient, gradients(eager)[name]) < tolerance, name
