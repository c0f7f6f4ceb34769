"""Transformer++ on one device. Sharding, recomputation and compilation are applied from outside."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sparse_llm.model.attention import Attention, document_mask
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.cross_entropy import chunked_cross_entropy
from sparse_llm.model.mlp import Mlp
from sparse_llm.model.norm import RMSNorm, widen
from sparse_llm.model.rope import rope_table
from sparse_llm.ops import MlpStats, Plan
from sparse_llm.sparsity.penalties import Penalty


class Block(nn.Module):
    def __init__(self, config: ModelConfig, layer: int = 0, penalty: Penalty | None = None) -> None:
        super().__init__()
        self.layer = layer
        self.attention_norm = RMSNorm(config.hidden_size, config.norm_eps)
        self.attention = Attention(config)
        self.mlp_norm = RMSNorm(config.hidden_size, config.norm_eps)
        self.mlp = Mlp(config, layer, penalty)

    def forward(self, x: Tensor, rope: Tensor, documents: Tensor | None, plan: Plan) -> tuple[Tensor, MlpStats]:
        x = x + self.attention(self.attention_norm(x), rope, documents)
        y, stats = self.mlp(self.mlp_norm(x), plan)
        return x + y, stats


class Transformer(nn.Module):
    """Built with empty weights: fill them from initial.py or from a checkpoint."""

    def __init__(self, config: ModelConfig, penalty: Penalty | None = None) -> None:
        super().__init__()
        assert config.vocab_size is not None
        self.config = config
        self.embedding = nn.Parameter(torch.empty(config.vocab_size, config.hidden_size))
        self.blocks = nn.ModuleList(Block(config, layer, penalty) for layer in range(config.layers))
        self.norm = RMSNorm(config.hidden_size, config.norm_eps)
        # Tied means one parameter under one name, which neither `to_empty` nor sharding can untie.
        self.head = None if config.tie_embeddings else nn.Parameter(torch.empty_like(self.embedding))
        self.loss: Callable[[Tensor, Tensor, Tensor], Tensor] = chunked_cross_entropy

    @property
    def output_weight(self) -> Tensor:
        return self.embedding if self.head is None else self.head

    def forward(
        self,
        tokens: Tensor,
        targets: Tensor | None = None,
        plans: Sequence[Plan] | None = None,
        eos_id: int | None = None,
        documents: Tensor | None = None,
        counted: Tensor | None = None,
    ) -> tuple[Tensor, list[MlpStats]]:
        """The mean cross-entropy of `targets`, or without them the logits, and each layer's statistics.

        Without `plans` every layer runs dense. With `eos_id`, attention stays inside each document, by a dense mask
        unless `documents` has a mask or their offsets for varlen attention. Targets that are not `counted` add 0 to
        the mean.
        """
        rope = rope_table(self.config, tokens.shape[1], tokens.device)
        if eos_id is not None and documents is None:
            documents = document_mask(tokens, eos_id)
        x = widen(F.embedding(tokens, self.embedding))  # the residual stream stays in fp32
        stats = []
        for block, plan in zip(self.blocks, plans or [Plan()] * len(self.blocks), strict=True):
            x, layer_stats = block(x, rope, documents, plan)
            stats.append(layer_stats)
        x = self.norm(x)
        if targets is None:
            return F.linear(x, self.output_weight), stats
        if counted is not None:  # zeros in `x` keep those tokens out of both gradients
            x, targets = x * counted[..., None], targets.where(counted, -1)
        return self.loss(x.flatten(0, 1), self.output_weight, targets.flatten()), stats
