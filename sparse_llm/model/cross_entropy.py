"""The output projection and its cross-entropy, a chunk of tokens at a time, so that the full logits never exist.

torch's `linear_cross_entropy` does the same but returns the loss in the input's dtype: three digits in bf16.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Softmax = Callable[[Tensor, Tensor, bool], tuple[Tensor, Tensor | None]]

# A chunk's logits should stay in cache on a CPU. On a GPU, each further chunk is a pass over the weight's gradient.
_CHUNK_LOGITS = {"cpu": 2**20, "cuda": 2**27}
_MIN_CHUNK_TOKENS = 256
_VOCABULARY_MULTIPLE = {"cpu": 1, "cuda": 8}  # rows of logits that are not 16-byte aligned take a slow GEMM


def softmax_loss(logits: Tensor, targets: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor | None]:
    """The summed cross-entropy, in fp32 or wider, and its gradient in the logits' dtype. A target of -1 adds 0."""
    counted, targets = targets >= 0, targets.clamp(min=0)
    log_probs = torch.log_softmax(logits, dim=1, dtype=torch.promote_types(logits.dtype, torch.float32))
    picked = log_probs.gather(1, targets[:, None])
    loss = -(picked * counted[:, None]).sum()
    if not with_gradient:
        return loss, None
    if torch.compiler.is_compiling():  # a scatter would be a kernel of its own, on fp32 probabilities
        is_target = torch.arange(logits.shape[1], device=logits.device) == targets[:, None]
        return loss, (log_probs.exp() - is_target.to(log_probs.dtype)).to(logits.dtype)
    return loss, log_probs.exp_().scatter_(1, targets[:, None], picked.expm1()).to(logits.dtype)


def chunked_cross_entropy(hidden: Tensor, weight: Tensor, targets: Tensor, fused: Softmax | None = None) -> Tensor:
    """The mean loss, in fp32 or wider. `hidden` is [tokens, K] and sets the GEMMs' dtype; `weight` is [vocab, K].

    `fused` is `softmax_loss`, compiled. It needs no fp32 copy of the logits, so its chunks are larger.
    """
    tokens = max(_CHUNK_LOGITS[hidden.device.type] * (4 if fused else 1) // len(weight), _MIN_CHUNK_TOKENS)
    chunks = -(-len(hidden) // tokens)
    with torch.autocast(hidden.device.type, enabled=False):
        return _ChunkedLoss.apply(hidden, weight, targets, chunks, fused or softmax_loss, torch.is_grad_enabled())


class _ChunkedLoss(torch.autograd.Function):
    """Takes the gradients in the forward pass, while the logits are at hand, so that none are computed twice."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor, chunks: int, softmax: Softmax, training: bool
    ) -> Tensor:
        wide = torch.promote_types(hidden.dtype, torch.float32)
        vocabulary, weight = len(weight), weight.to(hidden.dtype)
        if padding := -vocabulary % _VOCABULARY_MULTIPLE[hidden.device.type]:
            weight = F.pad(weight, (0, 0, 0, padding))
        loss, hidden_grad, weight_grad = hidden.new_zeros((), dtype=wide), torch.empty_like(hidden), None
        for rows, wanted, rows_grad in zip(*(t.chunk(chunks) for t in (hidden, targets, hidden_grad)), strict=True):
            logits = rows @ weight.T
            if padding:
                logits[:, vocabulary:].fill_(-torch.inf)
            chunk_loss, logit_grad = softmax(logits, wanted, training)
            del logits
            loss += chunk_loss
            if logit_grad is None:
                continue
            torch.mm(logit_grad, weight, out=rows_grad)
            if weight_grad is None:
                weight_grad = (logit_grad.T @ rows).to(wide if chunks > 1 else rows.dtype)
            elif rows.dtype == wide:
                weight_grad.addmm_(logit_grad.T, rows)
            else:
                weight_grad += logit_grad.T @ rows
        ctx.save_for_backward(hidden_grad, None if weight_grad is None else weight_grad[:vocabulary])
        return loss / len(hidden)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        hidden_grad, weight_grad = ctx.saved_tensors
        scale = grad / len(hidden_grad)
        return hidden_grad * scale, weight_grad * scale, None, None, None, None
