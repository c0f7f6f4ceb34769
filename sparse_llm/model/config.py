"""The model's shape. Free of torch, so that a config is checked before anything heavy loads."""

import math
from dataclasses import dataclass, fields
from typing import Any

from pydantic import PositiveFloat, PositiveInt

from sparse_llm.errors import SparseLlmError
from sparse_llm.sparsity.activations import hidden_act

EDITED = "sparse_llm_edited"  # the `model_type` of a model that no stock class computes

# The kinds of `rope_scaling`, each with its numbers, under transformers' names.
ROPE_SCALINGS = {
    "linear": ("factor",),
    "llama3": ("factor", "low_freq_factor", "high_freq_factor", "original_max_position_embeddings"),
}


class ModelError(SparseLlmError):
    """A model that cannot be built or read. The message is one line, fit to show to the user."""


@dataclass(frozen=True)
class ModelConfig:
    layers: PositiveInt
    hidden_size: PositiveInt
    heads: PositiveInt
    kv_heads: PositiveInt | None = None  # None is as many as `heads`
    intermediate_size: PositiveInt | None = None  # read `neurons`
    vocab_size: PositiveInt | None = None  # None until the tokenizer is known
    gated: bool = True
    activation: str = "relu"  # a name in sparsity/activations.py
    tie_embeddings: bool = True
    rope_theta: PositiveFloat = 10_000.0
    norm_eps: PositiveFloat = 1e-5
    init_std: PositiveFloat = 0.02
    head_size: PositiveInt | None = None  # read `head_dim`
    qk_norm: bool = False  # as in Qwen3
    qkv_bias: bool = False  # as in Qwen2
    rope_scaling: Any = None  # `rope_type` and its numbers
    activation_args: dict[str, Any] | None = None
    gate_group: PositiveInt = 1  # the neighbouring neurons that share a row of the gate

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "ModelConfig":
        if unknown := sorted(stored.keys() - {field.name for field in fields(cls)}):
            raise ModelError(f"The model has model.{unknown[0]}, which this code lacks; use the code that trained it.")
        return cls(**stored)

    @property
    def hidden_act(self) -> str:
        return hidden_act(self.activation, self.activation_args)

    @property
    def head_dim(self) -> int:
        return self.head_size or self.hidden_size // self.heads

    @property
    def key_value_heads(self) -> int:
        return self.kv_heads or self.heads

    @property
    def neurons(self) -> int:
        """The MLP's width. The defaults give the gated and the non-gated block about equally many parameters."""
        if self.intermediate_size is not None:
            return self.intermediate_size
        return 256 * math.ceil(8 * self.hidden_size / 3 / 256) if self.gated else 4 * self.hidden_size

    @property
    def mlp_rows(self) -> int:
        return 2 * self.neurons + self.gated * self.neurons // self.gate_group

    @property
    def block_parameters(self) -> int:
        attention = 2 * (self.heads + self.key_value_heads) * self.head_dim
        extras = self.head_dim * (2 * self.qk_norm + self.qkv_bias * (self.heads + 2 * self.key_value_heads))
        return self.hidden_size * (attention + self.mlp_rows + 2) + extras

    @property
    def embedding_parameters(self) -> int:
        assert self.vocab_size is not None
        return self.vocab_size * self.hidden_size

    @property
    def parameters(self) -> int:
        embeddings = (1 if self.tie_embeddings else 2) * self.embedding_parameters
        return embeddings + self.layers * self.block_parameters + self.hidden_size

    def flops_per_token(self, seq_len: int) -> int:
        """Forward and backward, as if dense, with attention counted as in PaLM's MFU."""
        weights = self.layers * self.block_parameters + self.embedding_parameters
        return 6 * weights + 12 * self.layers * self.heads * self.head_dim * seq_len

    def check(self) -> None:
        """Refuses sizes and options that conflict."""
        if self.head_size and self.head_size % 2:
            raise ModelError(f"model.head_size={self.head_size} is odd, and RoPE turns pairs; use an even size.")
        if self.hidden_size % (2 * self.heads) and not self.head_size:
            raise ModelError(
                f"model.heads={self.heads} does not divide model.hidden_size={self.hidden_size} into heads of an even "
                f"size; change one so that the hidden size is a multiple of twice the heads."
            )
        if self.heads % self.key_value_heads:
            raise ModelError(f"model.kv_heads={self.kv_heads} does not divide model.heads={self.heads}; use a divisor.")
        if self.gate_group > 1 and not self.gated:
            raise ModelError(f"model.gate_group={self.gate_group} needs a gate to share; use model.gated=true.")
        if self.neurons % self.gate_group:
            divisor = max(size for size in range(1, min(self.gate_group, self.neurons) + 1) if self.neurons % size == 0)
            raise ModelError(
                f"model.gate_group={self.gate_group} does not divide the {self.neurons} neurons; use a divisor, such "
                f"as {divisor}, or change model.intermediate_size."
            )
        if self.rope_scaling is not None:
            _check_scaling(self.rope_scaling)


def _check_scaling(scaling: Any) -> None:
    numbers = dict(scaling) if isinstance(scaling, dict) else {}
    wanted = ROPE_SCALINGS.get(str(numbers.pop("rope_type", None)))
    if (
        wanted is None
        or numbers.keys() != set(wanted)
        or not all(type(value) in (int, float) and 0 < value < math.inf for value in numbers.values())
        or type(numbers.get("original_max_position_embeddings", 1)) is not int
        or numbers.get("low_freq_factor", 0) >= numbers.get("high_freq_factor", 1)
    ):
        forms = (f"{{rope_type:{kind},{','.join(f'{key}:N' for key in keys)}}}" for kind, keys in ROPE_SCALINGS.items())
        raise ModelError(
            f"model.rope_scaling={scaling} is not valid; use {' or '.join(forms)}, with numbers above 0 and the low "
            f"factor below the high one."
        )
