"""The output projection and its cross-entropy, a few tokens at a time, so that the full logits never exist.

torch's `linear_cross_entropy` does the same but returns the loss in the input's type: three digits in bf16.
"""

from typing import Any

import torch
from torch import Tensor

# A chunk's logits should stay in cache on a CPU, and fill the device on a GPU.
_CHUNK_LOGITS = {"cpu": 2**20, "cuda": 2**27}
_MIN_CHUNK_TOKENS = 256


def chunked_cross_entropy(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    """The mean loss, in fp32 or wider. `hidden` is [tokens, K] and sets the products' type; `weight` is [vocab, K]."""
    with torch.autocast(hidden.device.type, enabled=False):
        return _ChunkedCrossEntropy.apply(hidden, weight, targets, torch.is_grad_enabled())


class _ChunkedCrossEntropy(torch.autograd.Function):
    """Takes the gradients in the forward pass, while the logits are at hand, so that none are computed twice."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor, training: bool) -> Tensor:
        wide = torch.promote_types(hidden.dtype, torch.float32)
        weight = weight.to(hidden.dtype)
        loss = hidden.new_zeros((), dtype=wide)
        if training:
            hidden_grad, weight_grad = torch.empty_like(hidden), torch.zeros_like(weight, dtype=wide)
            ctx.save_for_backward(hidden_grad, weight_grad)
        size = max(_CHUNK_LOGITS[hidden.device.type] // len(weight), _MIN_CHUNK_TOKENS)
        for start in range(0, len(hidden), size):
            rows, wanted = hidden[start : start + size], targets[start : start + size, None]
            log_probs = torch.log_softmax(rows @ weight.T, dim=1, dtype=wide)
            picked = log_probs.gather(1, wanted)
            loss -= picked.sum()
            if training:
                logit_grad = log_probs.exp_().scatter_(1, wanted, picked.expm1()).to(hidden.dtype)
                torch.mm(logit_grad, weight, out=hidden_grad[start : start + size])
                if rows.dtype == wide:
                    weight_grad.addmm_(logit_grad.T, rows)
                else:
                    weight_grad += logit_grad.T @ rows
        return loss / len(hidden)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        hidden_grad, weight_grad = ctx.saved_tensors
        scale = grad / len(hidden_grad)
        return hidden_grad * scale, weight_grad * scale, None, None
