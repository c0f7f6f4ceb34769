"""Transformer++ on one device. Sharding, recomputation and compilation are applied from outside."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from einops import rearrange, repeat
from torch import Tensor, nn

from sparse_llm.model.config import ModelConfig
from sparse_llm.model.cross_entropy import chunked_cross_entropy
from sparse_llm.model.norm import RMSNorm
from sparse_llm.model.rope import rope_table, rotate
from sparse_llm.ops import MlpStats, Plan, planned_mlp


def _widen(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def document_mask(tokens: Tensor, eos_id: int) -> Tensor:
    """[batch, 1, query, key]: may the query see the key? An EOS belongs to the document that it ends."""
    ends = (tokens == eos_id).int()
    document = ends.cumsum(dim=1) - ends
    return (document[:, None, :, None] == document[:, None, None, :]).tril()


class Attention(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.head_dim = config.head_dim
        self.group = config.heads // config.key_value_heads
        width = config.heads * config.head_dim
        self.q_proj = nn.Linear(config.hidden_size, width, bias=config.qkv_bias)
        self.k_proj = nn.Linear(config.hidden_size, width // self.group, bias=config.qkv_bias)
        self.v_proj = nn.Linear(config.hidden_size, width // self.group, bias=config.qkv_bias)
        self.o_proj = nn.Linear(width, config.hidden_size, bias=False)
        self.q_norm = RMSNorm(config.head_dim, config.norm_eps) if config.qk_norm else None
        self.k_norm = RMSNorm(config.head_dim, config.norm_eps) if config.qk_norm else None

    def forward(self, x: Tensor, rope: Tensor, mask: Tensor | None) -> Tensor:
        q, k, v = (proj(x).unflatten(-1, (-1, self.head_dim)) for proj in (self.q_proj, self.k_proj, self.v_proj))
        if self.q_norm is not None and self.k_norm is not None:
            q, k = self.q_norm(_widen(q)), self.k_norm(_widen(k))
        q, k, v = (rearrange(t, "b s h d -> b h s d") for t in (rotate(q, rope), rotate(k, rope), v))
        if mask is None:
            y = F.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=self.group > 1)
        else:
            # CUDA's memory-efficient kernel takes a mask but not grouped heads.
            k, v = (repeat(t, "b h s d -> b (h g) s d", g=self.group) for t in (k, v))
            y = F.scaled_dot_product_attention(q, k, v, attn_mask=mask)
        return self.o_proj(rearrange(y, "b h s d -> b s (h d)"))


class Mlp(nn.Module):
    """Every weight is [neurons, hidden_size], `down` included: the kernels read one row for each active neuron."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        shape = (config.neurons, config.hidden_size)
        self.activation = config.activation
        self.gate = nn.Parameter(torch.empty(shape)) if config.gated else None
        self.up = nn.Parameter(torch.empty(shape))
        self.down = nn.Parameter(torch.empty(shape))

    def forward(self, x: Tensor, plan: Plan) -> tuple[Tensor, MlpStats]:
        return planned_mlp(x, self.gate, self.up, self.down, plan, self.activation)


class Block(nn.Module):
    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.attention_norm = RMSNorm(config.hidden_size, config.norm_eps)
        self.attention = Attention(config)
        self.mlp_norm = RMSNorm(config.hidden_size, config.norm_eps)
        self.mlp = Mlp(config)

    def forward(self, x: Tensor, rope: Tensor, mask: Tensor | None, plan: Plan) -> tuple[Tensor, MlpStats]:
        x = x + self.attention(self.attention_norm(x), rope, mask)
        y, stats = self.mlp(self.mlp_norm(x), plan)
        return x + y, stats


class Transformer(nn.Module):
    """Built with empty weights: fill them from `initial_weights` or from a checkpoint."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        assert config.vocab_size is not None
        self.config = config
        self.embedding = nn.Parameter(torch.empty(config.vocab_size, config.hidden_size))
        self.blocks = nn.ModuleList(Block(config) for _ in range(config.layers))
        self.norm = RMSNorm(config.hidden_size, config.norm_eps)
        # Tied means one parameter under one name, which neither `to_empty` nor sharding can untie.
        self.head = None if config.tie_embeddings else nn.Parameter(torch.empty_like(self.embedding))

    def forward(
        self,
        tokens: Tensor,
        targets: Tensor | None = None,
        plans: Sequence[Plan] | None = None,
        eos_id: int | None = None,
    ) -> tuple[Tensor, list[MlpStats]]:
        """The mean cross-entropy of `targets`, or without them the logits, and each layer's statistics.

        Without `plans` every layer runs dense. With `eos_id`, attention stays inside each document.
        """
        rope = rope_table(self.config, tokens.shape[1], tokens.device)
        mask = None if eos_id is None else document_mask(tokens, eos_id)
        x = _widen(F.embedding(tokens, self.embedding))  # the residual stream stays in fp32
        stats = []
        for block, plan in zip(self.blocks, plans or [Plan()] * len(self.blocks), strict=True):
            x, layer_stats = block(x, rope, mask, plan)
            stats.append(layer_stats)
        x = self.norm(x)
        head = self.embedding if self.head is None else self.head
        if targets is None:
            return F.linear(x, head), stats
        return chunked_cross_entropy(x.flatten(0, 1), head, targets.flatten()), stats

    def initial_weights(self, seed: int) -> Iterator[tuple[str, Tensor]]:
        """Whole tensors on the CPU, one at a time, so that the values depend on neither device nor sharding."""
        for name, parameter in self.named_parameters():
            if parameter.ndim == 1:
                yield name, torch.full(parameter.shape, 0.0 if name.endswith(".bias") else 1.0)
            else:
                generator = np.random.default_rng([seed, zlib.crc32(name.encode())])
                values = generator.standard_normal(tuple(parameter.shape), dtype=np.float32)
                yield name, torch.from_numpy(values).mul_(self.config.init_std)
