"""How large a run was: its parameters, and the FLOPs of its training."""

import contextlib
import json
from dataclasses import fields
from typing import Any

import numpy as np

from sparse_llm.model.config import ModelConfig
from sparse_llm.report.history import History, finite
from sparse_llm.storage.run_folder import RunFolder


def read_shape(folder: RunFolder, settings: dict[str, Any]) -> ModelConfig | None:
    """None until the run has saved something, since the tokenizer may have set the vocabulary."""
    own = {field.name: settings.get(f"model.{field.name}") for field in fields(ModelConfig)}
    for path in (folder.model / "config.json", *(path / "state.json" for path in folder.saved_checkpoints()[-1:])):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, ZeroDivisionError):
            stored = json.loads(path.read_bytes())
            shape = ModelConfig(**own | {"vocab_size": stored.get("model", stored)["vocab_size"]})  # type: ignore[arg-type]
            if shape.parameters:
                return shape
    return None


def mlp_rows(neurons: int, group: int, gated: bool, active: Any) -> tuple[Any, Any]:
    """A layer's multiplications for a token, in multiples of the hidden size: forward, and forward and backward."""
    others = 2 if gated else 1  # the matrices after the gate, whose own two gradients are sparse too
    return neurons / group + others * active, neurons / group + (3 * others + 2 / group) * active


def mlp_multiplications(history: History, neurons: int, settings: dict[str, Any]) -> float:
    """In all of training. Each layer counts as it ran in each step, so a dense start counts in full."""
    layers, values = settings["model.layers"], history.values
    sparse = values["kernels/sparse_layers"] / layers
    active = np.where(sparse > 0, sparse * values["sparsity/nonzeros"], 0) + (1 - sparse) * neurons
    rows = mlp_rows(neurons, settings["model.gate_group"], settings["model.gated"], active)[1]
    tokens = np.diff(values["tokens"], prepend=0)
    if not (known := np.isfinite(rows) & (tokens > 0)).any():
        return np.nan
    mean = np.average(rows[known], weights=tokens[known])
    return float(layers * settings["model.hidden_size"] * mean * (history.latest("tokens") or np.nan))


def training_flops(history: History, shape: ModelConfig, settings: dict[str, Any]) -> float | None:
    dense_mlps = 6 * shape.layers * shape.hidden_size * shape.mlp_rows
    rest = (shape.flops_per_token(settings["train.seq_len"]) - dense_mlps) * (history.latest("tokens") or np.nan)
    return finite(float(rest + 2 * mlp_multiplications(history, shape.neurons, settings)))
