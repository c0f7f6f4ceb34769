"""Counts the active neurons of every layer for every token."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from sparse_llm.analysis.record import AnalysisError, Layer
from sparse_llm.ops import MlpStats
from sparse_llm.swap.sparse_mlp import sparse_mlps


def split_batches(ids: Tensor, seq_len: int, batch_size: int) -> list[Tensor]:
    """Splits into batches of `seq_len` rows. The remainder is its own short batch, so nothing is padded or dropped."""
    whole = len(ids) // seq_len * seq_len
    batches = [*ids[:whole].view(-1, seq_len).split(batch_size), ids[whole:][None]]
    return [batch for batch in batches if batch.numel()]


@contextmanager
def observing(model: Any, observe: Callable[[int, Tensor, MlpStats], None]) -> Iterator[None]:
    """Calls `observe` with the layer index, input and statistics of each MLP call."""
    mlps = sparse_mlps(model)
    for layer, mlp in enumerate(mlps):
        mlp.observer = partial(observe, layer)
    try:
        with torch.inference_mode():
            yield
    finally:
        for mlp in mlps:
            mlp.observer = None


def run_layers(model: Any, batch: Tensor) -> None:
    """Runs the model without its output head, whose logits would take more memory than everything else."""
    hidden = model.base_model(input_ids=batch.to(model.device), use_cache=False)[0]
    if not hidden.isfinite().all():
        raise AnalysisError("The model's activations are not finite; try --dtype fp32, or check its weights.")


def count_activity(model: Any, batches: Sequence[Tensor]) -> tuple[list[Layer], Tensor]:
    """Returns each layer's statistics, and each token's non-zeros averaged over layers."""
    fired = [torch.zeros(mlp.neurons, dtype=torch.bool, device=model.device) for mlp in sparse_mlps(model)]
    counts: list[list[Tensor]] = [[] for _ in fired]

    def observe(layer: int, x: Tensor, stats: MlpStats) -> None:
        counts[layer].append(stats.nonzeros.flatten().cpu())
        fired[layer] |= stats.fired

    with observing(model, observe):
        for batch in tqdm(batches, desc="Counting", unit="batch", leave=False, disable=None):
            run_layers(model, batch)
    layers, total = [], torch.zeros(sum(batch.numel() for batch in batches), dtype=torch.float64)
    for parts, alive in zip(counts, fired, strict=True):
        if sum(map(len, parts)) != len(total):
            raise AnalysisError("An MLP of this model does not see every token once; analyze a model without experts.")
        nonzeros = torch.cat(parts).double()
        total += nonzeros
        layers.append(
            Layer(
                neurons=len(alive),
                mean_nonzeros=float(nonzeros.mean()),
                max_nonzeros=int(nonzeros.max()),
                dead_neurons=int((~alive).sum()),
            )
        )
    return layers, total / len(layers)
