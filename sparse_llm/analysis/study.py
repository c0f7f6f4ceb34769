"""Runs the paper's sparsity analysis for one model on one text."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sparse_llm.analysis.activity import count_activity, split_batches
from sparse_llm.analysis.record import Analysis, AnalysisError, Timing, Token, speed_correlation
from sparse_llm.analysis.speed import time_layers
from sparse_llm.analysis.text import passage, token_text
from sparse_llm.ops.native.backends import resolve_backend
from sparse_llm.ops.native.hardware import describe_hardware
from sparse_llm.swap.sparse_mlp import sparse_mlps

_FREQUENCY_FLOOR = 2**-14  # the paper's
_MIN_OCCURRENCES = 8  # in a short text that floor alone would rank tokens seen once
_PASSAGE_TOKENS = 256


def _means(groups: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    counts = torch.bincount(groups)
    return torch.bincount(groups, values) / counts.clamp(min=1), counts


def _extremes(ids: Tensor, nonzeros: Tensor, tokenizer: Any, min_count: int, top: int) -> list[list[Token]]:
    """The most active and the least active tokens, each list starting from its extreme. No token is in both."""
    means, counts = _means(ids, nonzeros)
    frequent = (counts >= min_count).nonzero().flatten()
    ranked = frequent[means[frequent].argsort(descending=True, stable=True)].tolist()
    most = ranked[: min(top, math.ceil(len(ranked) / 2))]
    least = ranked[len(most) :][::-1][:top]
    return [
        [Token(id=i, text=token_text(tokenizer, i), count=int(counts[i]), nonzeros=float(means[i])) for i in end]
        for end in (most, least)
    ]


def study(
    model: Any,
    tokenizer: Any,
    token_ids: Sequence[int],
    *,
    seq_len: int,
    batch_size: int,
    backend: str,
    min_count: int | None,
    top: int,
    model_name: str,
    text_name: str,
    step: int | None,
) -> Analysis:
    """`model` must have been through `use_kernels`. With the dense backend, or no kernel for it, nothing is timed."""
    ids = torch.tensor(token_ids)
    if int(ids.max()) >= (known := model.get_input_embeddings().num_embeddings):
        raise AnalysisError(
            f"The tokenizer gives token {int(ids.max())}, and the model has only {known}; "
            "save the model with its own tokenizer."
        )
    batches = split_batches(ids, seq_len, batch_size)
    layers, nonzeros = count_activity(model, batches)

    timing = None
    has_kernels = not any(mlp.why_plain(training=False) for mlp in sparse_mlps(model))
    if has_kernels and (backend := resolve_backend(backend, model.device, model.dtype)) != "dense":
        timing = Timing(backend=backend, hardware=describe_hardware(model.device), tokens=batches[0].numel())
        layers = [
            layer.model_copy(update={"dense_seconds": dense, "sparse_seconds": sparse})
            for layer, (dense, sparse) in zip(layers, time_layers(model, batches[0], backend), strict=True)
        ]

    min_count = min_count or max(_MIN_OCCURRENCES, math.ceil(len(ids) * _FREQUENCY_FLOOR))
    most_active, least_active = _extremes(ids, nonzeros, tokenizer, min_count, top)
    shown = min(seq_len, _PASSAGE_TOKENS)
    return Analysis(
        model=model_name,
        step=step,
        text=text_name,
        tokens=len(ids),
        seq_len=seq_len,
        dtype=str(model.dtype).removeprefix("torch."),
        timing=timing,
        layers=layers,
        correlation=speed_correlation(layers),
        min_count=min_count,
        most_active=most_active,
        least_active=least_active,
        position_nonzeros=_means(torch.arange(len(ids)) % seq_len, nonzeros)[0].tolist(),
        passage=passage(tokenizer, token_ids[:shown], nonzeros[:shown].tolist()),
    )
