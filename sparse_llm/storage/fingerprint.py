"""Tells models apart by their fingerprints: the log-probabilities that they give to one seeded row of tokens."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
import transformers
from torch import Tensor, nn

from sparse_llm.model.config import ModelConfig, ModelError
from sparse_llm.model.initial import build
from sparse_llm.seeding import seeded
from sparse_llm.sparsity.activations import build_activation, declare_to_transformers, is_registered
from sparse_llm.storage.huggingface import as_stock
from sparse_llm.storage.weights import Identity, Weight

LONGEST_ROW = 8192  # of a real model, whose attention may need memory for every pair of tokens in fp32
_TOLERANCE = 1e-3  # of the values' spread; rounding gives about 1e-5 on a trained model
_OUTLIERS = 0.02  # of the positions: on another device, rounding can change which neurons a top-k activation keeps


def identify(
    shape: ModelConfig,
    weights: Mapping[str, Weight],
    stock_fields: dict[str, Any],
    length: int,
    device: torch.device,
    why_edited: str | None = None,
    outliers: float = _OUTLIERS,
) -> Identity:
    """Compares our model with the stock one that `stock_fields` configure, unless it is known to be edited."""
    ours = own_fingerprint(shape, weights, length, device)
    if why_edited is None:
        try:
            theirs = stock_fingerprint(_stock_config(stock_fields), as_stock(weights), length, device)
            name = stock_fields["architectures"][0]
            why_edited = None if agree(ours, theirs, outliers) else f"its logits are not those of {name}"
        except ModelError as error:
            why_edited = str(error)
    return Identity(why_edited, ours if why_edited or is_registered(shape.activation) else None)


def agree(found: Sequence[float], expected: Sequence[float], outliers: float = _OUTLIERS) -> bool:
    values, wanted = (np.nan_to_num(row, nan=0, posinf=0, neginf=0) for row in (found, expected))
    return bool(np.quantile(abs(values - wanted), 1 - outliers) <= _TOLERANCE * wanted.std() + 1e-5 * abs(wanted).max())


def own_fingerprint(
    shape: ModelConfig, weights: Mapping[str, Weight], length: int, device: torch.device
) -> list[float]:
    return _fingerprint(build(shape), weights, shape.vocab_size or 0, length, device)


def stock_fingerprint(config: Any, weights: Mapping[str, Weight], length: int, device: torch.device) -> list[float]:
    return _fingerprint(meta_model(config), weights, config.vocab_size, length, device, use_cache=False)


def stock_class(config: Any) -> Any:
    return transformers.MODEL_FOR_CAUSAL_LM_MAPPING[type(config)]


def meta_model(config: Any) -> Any:
    """A stock model of a family that we train. Its weights are on the meta device, and its buffers are real."""
    with torch.device("meta"):
        model = stock_class(config)(config)
    model.model.rotary_emb = type(model.model.rotary_emb)(config)
    for layer in model.model.layers:
        layer.mlp.act_fn = build_activation(config.hidden_act)
    return model


def _stock_config(fields: dict[str, Any]) -> Any:
    declare_to_transformers(fields["hidden_act"])
    try:
        return transformers.CONFIG_MAPPING[fields["model_type"]].from_dict(dict(fields))
    except Exception as error:  # its validators raise many kinds
        raise ModelError(f"{fields['architectures'][0]} does not take its sizes") from error


def _fingerprint(
    model: nn.Module, weights: Mapping[str, Weight], vocabulary: int, length: int, device: torch.device, **options: Any
) -> list[float]:
    """In fp32. Each weight is read when the model asks for it, so the whole model is never in memory."""
    names = {parameter: name for name, parameter in model.named_parameters()}
    wanted = {name: tuple(parameter.shape) for parameter, name in names.items()}
    for name in sorted({*wanted, *weights}):
        if name not in weights or weights[name].shape != wanted.get(name):
            raise ModelError(f"{type(model).__name__} differs in the weight {name}")
    for module in model.modules():
        module._parameters = _ReadOnUse(module._parameters, lambda old: weights[names[old]].read().to(device).float())
        module._buffers = {name: old if old is None else old.to(device) for name, old in module._buffers.items()}
    tokens = torch.from_numpy(np.random.RandomState(0).randint(vocabulary, size=(1, length + 1))).to(device)
    with torch.no_grad(), seeded(0, device), _without_tf32():
        logits = model.eval()(tokens[:, :-1], **options)[0]
        return F.cross_entropy(logits[0], tokens[0, 1:], reduction="none").neg().tolist()


class _ReadOnUse(dict[str, Any]):
    def __init__(self, parameters: Mapping[str, Any], read: Any) -> None:
        super().__init__(parameters)
        self._read = read

    def __getitem__(self, name: str) -> Tensor | None:
        return None if (old := super().__getitem__(name)) is None else self._read(old)


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """NVIDIA's containers turn it on."""
    before, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "ieee"
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before
