"""Before step 1, a narrow model of the run's depth and context shows what a stock class and the kernels compute."""

import logging
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from sparse_llm.errors import RunError, SparseLlmError, one_line
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.initial import build, initial_weights
from sparse_llm.model.mlp import Mlp
from sparse_llm.model.transformer import Transformer
from sparse_llm.seeding import CPU, seeded
from sparse_llm.sparsity.penalties import Penalty
from sparse_llm.storage.fingerprint import identify
from sparse_llm.storage.huggingface import stock_config
from sparse_llm.storage.weights import lazily
from sparse_llm.swap.edited import why_not_kernels

_TOKENS, _VOCABULARY = 12, 64


class Findings(NamedTuple):
    why_edited: str | None  # why no stock class computes the model
    why_dense: str | None  # why the kernels must not run


def check_model(shape: ModelConfig, length: int) -> Findings:
    with seeded(0):
        try:
            model = _narrow(shape)
            weights, fields = lazily(model.named_parameters()), stock_config(model.config, length)
            why_edited = identify(model.config, weights, fields, length, CPU, outliers=0).why_edited
        except SparseLlmError:
            raise
        except Exception as error:  # an edit may rely on the real sizes; a fault in it shows when those are built
            reason = f"it could not be checked at a small width ({one_line(error)})"
            return Findings(reason, reason)
        _check_training(model, torch.randint(_VOCABULARY, (2, min(length, _TOKENS) + 1)))
        reasons = (why_not_kernels(mlp) for mlp in model.train().modules() if isinstance(mlp, Mlp))
        return Findings(why_edited, next(filter(None, reasons), None))


def _narrow(shape: ModelConfig) -> Transformer:
    """It keeps the neurons, on whose number an activation may depend. Every weight is moved off its initial value."""
    heads = 2 * shape.heads // shape.key_value_heads
    sizes = {"hidden_size": 8 * heads, "heads": heads, "kv_heads": 2, "vocab_size": _VOCABULARY}
    narrow = replace(shape, **sizes, head_size=shape.head_size and 4, intermediate_size=shape.neurons)  # type: ignore[arg-type]
    model = build(narrow := replace(narrow, init_std=narrow.hidden_size**-0.5))
    with torch.no_grad():
        for name, weight in initial_weights(narrow, 0):
            moved = weight + 0.1 * torch.randn(weight.shape)
            model.get_parameter(name).copy_(moved * (shape.neurons**-0.5 if "mlp.down" in name else 1))
    return model


@torch.no_grad()
def _check_training(model: Transformer, tokens: Tensor) -> None:
    buffers = [buffer.clone() for buffer in model.buffers()]
    model(tokens[:, :-1])
    if not all(map(torch.equal, buffers, model.buffers())):
        raise RunError("The model changes a buffer as it trains, which no checkpoint would hold; use a parameter.")
    loss, logits = model.eval()(tokens[:, :-1], tokens[:, 1:])[0], model(tokens[:, :-1])[0]
    if not loss.isclose(F.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten()), rtol=1e-4):
        logging.getLogger(__name__).warning(
            "Warning: the training loss is not the cross-entropy of the logits, which are what is scored and sampled. "
            "An edit to the logits belongs in both branches of Transformer.forward."
        )


def check_penalty(name: str, function: Penalty, neurons: int) -> None:
    with seeded(0):
        hidden = torch.randn(_TOKENS, neurons).relu()
        hidden[0] = 0
        values = function(hidden.requires_grad_(), 0)
    if not isinstance(values, Tensor) or values.shape != (_TOKENS,) or not values.requires_grad:
        raise RunError(f"The penalty {name} must map [tokens, neurons] to a differentiable tensor of [tokens].")
    if not (values.isfinite().all() and torch.autograd.grad(values.sum(), hidden)[0].isfinite().all()):
        raise RunError(
            f"The penalty {name} or its gradient is not finite where neurons, or all of a token's, are zero; "
            f"add a small epsilon under each root and to each divisor."
        )
