"""Causal attention, optionally within each document, and the choice of its kernel."""

import contextlib
from typing import Any

import torch
import torch.nn.functional as F
from einops import rearrange, repeat
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.varlen import varlen_attn

from sparse_llm.compat import varlen_gqa_options
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.norm import RMSNorm, widen
from sparse_llm.model.rope import rotate
from sparse_llm.ops.native.hardware import cpu_has

# With a mask, cuDNN's backward pass has given NaN on H100s. Without one, torch's own order is safe.
_MASKED_GPU_KERNELS = [SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
_VARLEN_GQA = varlen_gqa_options()
_HAS_AMX = cpu_has("amx_bf16")


def document_mask(tokens: Tensor, eos_id: int) -> Tensor:
    """[batch, 1, query, key]: may the query see the key? An EOS belongs to the document that it ends."""
    ends = (tokens == eos_id).int()
    document = ends.cumsum(dim=1) - ends
    return (document[:, None, :, None] == document[:, None, None, :]).tril()


def document_offsets(tokens: Tensor, eos_id: int) -> Tensor:
    """The same documents for varlen attention: where each begins in the flattened batch, and then the batch's end.

    Call it on the host's copy of the tokens, since the result's size depends on their values.
    """
    ends = tokens == eos_id
    ends[:, -1] = True
    return F.pad(ends.flatten().nonzero()[:, 0] + 1, (1, 0)).int()


def attention_kernel(
    config: ModelConfig, seq_len: int, masked: bool, device: torch.device, dtype: torch.dtype, varlen: bool
) -> str:
    """The name of the kernel that will run. `varlen` needs `document_offsets`, and the others `document_mask`."""
    if device.type != "cuda":
        return "cpu"
    heads = (config.heads, config.key_value_heads)
    q, k = (torch.empty(1, n, seq_len, config.head_dim, device=device, dtype=dtype, requires_grad=True) for n in heads)
    if not masked:
        return _kernel_name(torch._fused_sdp_choice(q, k, k, is_causal=True, enable_gqa=q.shape != k.shape))
    # Varlen attention is FlashAttention, which is not padded to a multiple of 8 as it is under SDPA.
    call = torch.backends.cuda.SDPAParams(q, k, k, None, 0.0, True, q.shape != k.shape)
    if varlen and config.head_dim % 8 == 0 and torch.backends.cuda.can_use_flash_attention(call):
        return "varlen"
    with sdpa_kernel(_MASKED_GPU_KERNELS):
        return (
            _kernel_name(torch._fused_sdp_choice(q, q, q, q.new_empty(1, 1, seq_len, seq_len))) + " with a dense mask"
        )


def _kernel_name(choice: int) -> str:
    return SDPBackend(choice).name.lower().removesuffix("_attention")


class Projection(nn.Linear):
    def reset_parameters(self) -> None:
        """It stays empty, and so gets the defaults of initial.py."""


class Attention(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.head_dim = config.head_dim
        self.group = config.heads // config.key_value_heads
        width = config.heads * config.head_dim
        self.q_proj = Projection(config.hidden_size, width, bias=config.qkv_bias)
        self.k_proj = Projection(config.hidden_size, width // self.group, bias=config.qkv_bias)
        self.v_proj = Projection(config.hidden_size, width // self.group, bias=config.qkv_bias)
        self.o_proj = Projection(width, config.hidden_size, bias=False)
        self.q_norm = RMSNorm(config.head_dim, config.norm_eps) if config.qk_norm else None
        self.k_norm = RMSNorm(config.head_dim, config.norm_eps) if config.qk_norm else None

    def forward(self, x: Tensor, rope: Tensor, documents: Tensor | None) -> Tensor:
        """`documents` is from `document_mask` or `document_offsets`. Without it, a token sees all that precede it."""
        q, k, v = (proj(x).unflatten(-1, (-1, self.head_dim)) for proj in (self.q_proj, self.k_proj, self.v_proj))
        if self.q_norm is not None and self.k_norm is not None:
            q, k = self.q_norm(widen(q)), self.k_norm(widen(k))
        attend = self._varlen if documents is not None and documents.ndim == 1 else self._sdpa
        return self.o_proj(attend(rotate(q, rope), rotate(k, rope), v, documents))

    def _sdpa(self, q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None) -> Tensor:
        if q.dtype == torch.bfloat16 and q.is_cpu and q.requires_grad and not _HAS_AMX:
            # Without matrix units, torch's backward pass takes five times as long in bf16 as in fp32.
            with torch.autocast("cpu", enabled=False):
                return self._sdpa(q.float(), k.float(), v.float(), mask).to(q.dtype)
        q, k, v = (rearrange(t, "b s h d -> b h s d") for t in (q, k, v))
        if mask is None:
            y = F.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=self.group > 1)
        else:
            # CUDA's memory-efficient kernel takes a mask but not grouped heads.
            k, v = (repeat(t, "b h s d -> b (h g) s d", g=self.group) for t in (k, v))
            with sdpa_kernel(_MASKED_GPU_KERNELS) if q.is_cuda else contextlib.nullcontext():
                y = F.scaled_dot_product_attention(q, k, v, attn_mask=mask)
        return rearrange(y, "b h s d -> b s (h d)")

    def _varlen(self, q: Tensor, k: Tensor, v: Tensor, offsets: Tensor | None) -> Tensor:
        batch, length = q.shape[:2]
        assert offsets is not None
        q, k, v = (t.flatten(0, 1) for t in (q, k, v))
        grouped: dict[str, Any] = _VARLEN_GQA if self.group > 1 else {}
        y = varlen_attn(q, k, v, offsets, offsets, length, length, window_size=(-1, 0), **grouped)
        assert isinstance(y, Tensor)
        return y.reshape(batch, length, -1)
