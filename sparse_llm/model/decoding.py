"""The short way through a stock decoder layer with int8 weights, for one text without padding."""

from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.cache_utils import DynamicLayer

from sparse_llm.ops.int8 import TOKENS_AT_ONCE, Decoder, lasting_empty

_SPARE_TOKENS = 256  # they take no memory until they are written


class _Text:
    """One layer's state while it writes one text. transformers would copy its whole cache for each new token."""

    def __init__(self, layer: Any, past: Any, coming: int) -> None:
        attention, length = layer.self_attn, past.get_seq_length()
        self.layer, self.room = layer, length + coming + max(_SPARE_TOKENS, length // 2)
        heads = attention.k_proj.out_features // attention.head_dim
        self.keys, self.values = lasting_empty((2, 1, heads, self.room, attention.head_dim), torch.float32)
        if length:
            self.keys[:, :, :length], self.values[:, :, :length] = past.keys, past.values
        else:
            past.lazy_initialization(self.keys, self.values)
        self._show(past, length)

        self.has_mlp = hasattr(layer.mlp, "matrices") and not _is_watched(layer.mlp)
        matrices = [part.matrix() for part in (attention.q_proj, attention.k_proj, attention.v_proj, attention.o_proj)]
        matrices += layer.mlp.matrices() if self.has_mlp else [None] * 3
        self.head_norms = [getattr(attention, name, None) for name in ("q_norm", "k_norm")]
        norms = [
            norm and norm.weight for norm in (layer.input_layernorm, *self.head_norms, layer.post_attention_layernorm)
        ]
        self.decoder = Decoder(matrices, norms, self.keys, self.values, layer.input_layernorm.variance_epsilon)

    def _show(self, past: Any, length: int) -> None:
        self.length = length
        self.shown = past.keys, past.values = self.keys.narrow(2, 0, length), self.values.narrow(2, 0, length)

    def goes_on(self, layer: Any, past: Any) -> bool:
        untouched = self.shown[0] is past.keys and self.shown[1] is past.values
        return untouched and layer is self.layer and self.length < self.room

    def step(self, x: Tensor, past: Any, cos: Tensor, sin: Tensor) -> Tensor:
        x, normed = self.decoder(x, cos, sin, self.length)
        self._show(past, self.length + 1)
        return x if self.has_mlp else x.add_(self.layer.mlp(normed))

    def read_prompt(self, x: Tensor, past: Any, cos: Tensor, sin: Tensor) -> Tensor:
        """In parts, since the stock layer holds a dozen tensors of the prompt's size."""
        layer, attention, length = self.layer, self.layer.self_attn, x.shape[1]
        parts = [slice(start, min(start + TOKENS_AT_ONCE, length)) for start in range(0, length, TOKENS_AT_ONCE)]
        queries = x.new_empty(1, length, attention.q_proj.out_features // attention.head_dim, attention.head_dim)
        queries, projections = queries.transpose(1, 2), (attention.q_proj, attention.k_proj, attention.v_proj)
        for part in parts:
            normed = layer.input_layernorm(x[:, part])
            for out, project, norm in zip(
                (queries, self.keys, self.values), projections, (*self.head_norms, None), strict=True
            ):
                heads = project(normed).unflatten(2, (-1, attention.head_dim)).transpose(1, 2)
                out[:, :, part] = heads = norm(heads) if norm else heads
                if out is not self.values:
                    _turn(out[:, :, part], heads, cos[:, part], sin[:, part])
        self._show(past, length)
        mixed = F.scaled_dot_product_attention(queries, *self.shown, is_causal=True, enable_gqa=True).transpose(1, 2)
        output = x.clone()
        for part in parts:
            stream = output[:, part].add_(attention.o_proj(mixed[:, part].flatten(2)))
            stream.add_(layer.mlp(layer.post_attention_layernorm(stream)))
        return output


def _turn(out: Tensor, heads: Tensor, cos: Tensor, sin: Tensor) -> None:
    """RoPE, on `out`, which is a copy of `heads`."""
    (low, high), half = out.mul_(cos).chunk(2, -1), out.shape[-1] // 2
    low.addcmul_(heads[..., half:], sin[..., :half], value=-1)
    high.addcmul_(heads[..., :half], sin[..., half:])


def _is_watched(mlp: Any) -> bool:
    return getattr(mlp, "observer", None) is not None or bool(mlp._forward_hooks or mlp._forward_pre_hooks)


# Beside the cache and not in it, since a copy of the cache must not take our addresses along.
_texts: WeakKeyDictionary[DynamicLayer, _Text] = WeakKeyDictionary()


def short_way(layer: Any, index: int, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Stands in for the layer's `forward`, to which it leaves batches, masks and other kinds of cache."""
    cached = getattr(kwargs.get("cache", kwargs.get("past_key_values")), "layers", ())
    past, (batch, tokens, _) = cached[index] if index < len(cached) else None, hidden_states.shape
    if not args and kwargs.get("attention_mask") is None and batch == 1 and type(past) is DynamicLayer:
        text = _texts.get(past)
        if tokens == 1 and text is not None and text.goes_on(layer, past):
            return text.step(hidden_states, past, *kwargs["position_embeddings"])
        # Whoever watches the MLP expects a whole prompt at once.
        if tokens == 1 or not (past.get_seq_length() or _is_watched(layer.mlp)):
            with torch.no_grad():
                text = _texts[past] = _Text(layer, past, tokens)
                return (text.step if tokens == 1 else text.read_prompt)(
                    hidden_states, past, *kwargs["position_embeddings"]
                )
    return type(layer).forward(layer, hidden_states, *args, **kwargs)
