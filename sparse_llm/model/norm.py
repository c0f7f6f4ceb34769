"""RMSNorm."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def widen(x: Tensor) -> Tensor:
    """To fp32, unless it is wider."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


class RMSNorm(nn.Module):
    def __init__(self, size: int, eps: float) -> None:
        super().__init__()
        self.eps = eps
        self.weight = nn.Parameter(torch.empty(size))

    def forward(self, x: Tensor) -> Tensor:
        device, weight = x.device.type, self.weight.to(x.dtype)
        if device == "cpu" and not torch.compiler.is_compiling():
            y = _CpuRMSNorm.apply(x, weight, self.eps)
        else:
            y = F.rms_norm(x, weight.shape, weight, self.eps)
        # One cast here, not one for each projection that follows.
        return y.to(torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else self.weight.dtype)


class _CpuRMSNorm(torch.autograd.Function):
    """torch fuses this only on GPUs. On a CPU its chain of small ops takes twice as long as this one."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, eps: float) -> Tensor:
        scale = (torch.linalg.vector_norm(x, dim=-1, keepdim=True).square() / len(weight) + eps).rsqrt()
        normed = x * scale
        ctx.save_for_backward(normed, scale, weight)
        return normed * weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        normed, scale, weight = ctx.saved_tensors
        product = grad * normed
        weight_grad = product.flatten(0, -2).sum(0)
        along = product.mul_(weight).mean(-1, keepdim=True)  # the part that only stretches x, which the norm undoes
        return torch.mul(grad, weight, out=product).addcmul_(normed, along, value=-1).mul_(scale), weight_grad, None
