"""A fused fast path through a transformers decoder layer with int8 weights, for one sequence without padding."""

from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.cache_utils import DynamicLayer

from sparse_llm.model.sparse_mlp import SparseMlp
from sparse_llm.ops.int8 import CHUNK_TOKENS, FusedDecoderLayer, mmap_empty

_SPARE_TOKENS = 256  # they take no memory until they are written


class _DecodeState:
    """One layer's preallocated KV cache for one sequence. transformers would copy its whole cache at every token."""

    def __init__(self, layer: Any, past: Any, new_tokens: int) -> None:
        attention, length = layer.self_attn, past.get_seq_length()
        self.layer, self.capacity = layer, length + new_tokens + max(_SPARE_TOKENS, length // 2)
        heads = attention.k_proj.out_features // attention.head_dim
        self.keys, self.values = mmap_empty((2, 1, heads, self.capacity, attention.head_dim), torch.float32)
        if length:
            self.keys[:, :, :length], self.values[:, :, :length] = past.keys, past.values
        else:
            past.lazy_initialization(self.keys, self.values)
        self._update_cache(past, length)

        self.fuses_mlp = hasattr(layer.mlp, "matrices") and not _has_hooks(layer.mlp)
        matrices = [part.matrix() for part in (attention.q_proj, attention.k_proj, attention.v_proj, attention.o_proj)]
        matrices += layer.mlp.matrices() if self.fuses_mlp else [None] * 3
        self.head_norms = [getattr(attention, name, None) for name in ("q_norm", "k_norm")]
        norms = [
            norm and norm.weight for norm in (layer.input_layernorm, *self.head_norms, layer.post_attention_layernorm)
        ]
        self.decoder = FusedDecoderLayer(
            matrices,
            norms,
            self.keys,
            self.values,
            layer.input_layernorm.variance_epsilon,
            self.fuses_mlp and layer.mlp.squared,
        )

    def _update_cache(self, past: Any, length: int) -> None:
        """Points transformers' cache at the first `length` positions of our buffers."""
        self.length = length
        self.views = past.keys, past.values = self.keys.narrow(2, 0, length), self.values.narrow(2, 0, length)

    def can_continue(self, layer: Any, past: Any) -> bool:
        untouched = self.views[0] is past.keys and self.views[1] is past.values
        return untouched and layer is self.layer and self.length < self.capacity

    def step(self, x: Tensor, past: Any, cos: Tensor, sin: Tensor) -> Tensor:
        x, normed = self.decoder(x, cos, sin, self.length)
        self._update_cache(past, self.length + 1)
        return x if self.fuses_mlp else x.add_(self.layer.mlp(normed))

    def prefill(self, x: Tensor, past: Any, cos: Tensor, sin: Tensor) -> Tensor:
        """Processes the prompt in chunks, since the stock layer holds a dozen tensors of the prompt's size."""
        layer, attention, length = self.layer, self.layer.self_attn, x.shape[1]
        chunks = [slice(start, min(start + CHUNK_TOKENS, length)) for start in range(0, length, CHUNK_TOKENS)]
        queries = x.new_empty(1, length, attention.q_proj.out_features // attention.head_dim, attention.head_dim)
        queries, projections = queries.transpose(1, 2), (attention.q_proj, attention.k_proj, attention.v_proj)
        for part in chunks:
            normed = layer.input_layernorm(x[:, part])
            for out, project, norm in zip(
                (queries, self.keys, self.values), projections, (*self.head_norms, None), strict=True
            ):
                heads = project(normed).unflatten(2, (-1, attention.head_dim)).transpose(1, 2)
                out[:, :, part] = heads = norm(heads) if norm else heads
                if out is not self.values:
                    _apply_rope(out[:, :, part], heads, cos[:, part], sin[:, part])
        self._update_cache(past, length)
        mixed = F.scaled_dot_product_attention(queries, *self.views, is_causal=True, enable_gqa=True).transpose(1, 2)
        output = x.clone()
        for part in chunks:
            stream = output[:, part].add_(attention.o_proj(mixed[:, part].flatten(2)))
            stream.add_(layer.mlp(layer.post_attention_layernorm(stream)))
        return output


def _apply_rope(out: Tensor, heads: Tensor, cos: Tensor, sin: Tensor) -> None:
    """Applies RoPE in place to `out`, which is a copy of `heads`."""
    (low, high), half = out.mul_(cos).chunk(2, -1), out.shape[-1] // 2
    low.addcmul_(heads[..., half:], sin[..., :half], value=-1)
    high.addcmul_(heads[..., :half], sin[..., half:])


def _has_hooks(mlp: Any) -> bool:
    if isinstance(mlp, SparseMlp) and (mlp.observer is not None or mlp.why_plain(training=False)):
        return True
    return any(part._forward_hooks or part._forward_pre_hooks for part in mlp.modules())


# Not stored on the cache object, since a copy of that cache must not inherit pointers to our buffers.
_states: WeakKeyDictionary[DynamicLayer, _DecodeState] = WeakKeyDictionary()


def fused_decode(layer: Any, index: int, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Replaces the layer's `forward`, and falls back to it for batches, attention masks and other cache types."""
    cached = getattr(kwargs.get("cache", kwargs.get("past_key_values")), "layers", ())
    past, (batch, tokens, _) = cached[index] if index < len(cached) else None, hidden_states.shape
    if not args and kwargs.get("attention_mask") is None and batch == 1 and type(past) is DynamicLayer:
        state = _states.get(past)
        if tokens == 1 and state is not None and state.can_continue(layer, past):
            return state.step(hidden_states, past, *kwargs["position_embeddings"])
        # Hooks and observers on the MLP expect the whole prompt in one call, not in chunks.
        if tokens == 1 or not (past.get_seq_length() or _has_hooks(layer.mlp)):
            with torch.no_grad():
                state = _states[past] = _DecodeState(layer, past, tokens)
                forward = state.step if tokens == 1 else state.prefill
                return forward(hidden_states, past, *kwargs["position_embeddings"])
    return type(layer).forward(layer, hidden_states, *args, **kwargs)
