"""Loads the paper's released checkpoints as a stock Llama or Arcee with ReLU. Their own code, from which this format
was read, is never run.
"""

from pathlib import Path
from typing import Any

from transformers import ArceeConfig, LlamaConfig, PreTrainedConfig

from sparse_llm.model.config import ModelError
from sparse_llm.storage.weights import Weight

MODEL_TYPE = "llama_sparse_relu"
TOKENIZER = "HuggingFaceTB/SmolLM2-360M"


def paper_config(fields: dict[str, Any]) -> PreTrainedConfig:
    gated = fields.get("sparsity_gated_mlp") is not False
    dropped = ("model_type", "architectures", "sparsity_")
    kept = {key: value for key, value in fields.items() if not key.startswith(dropped)}
    kept["hidden_act"] = "relu"  # the files say silu, which their code ignores
    if neurons := fields.get("sparsity_new_intermediate_size"):
        kept["intermediate_size"] = neurons
    llama = LlamaConfig(**kept)
    if gated:
        return llama
    # Go through LlamaConfig, so that a missing field gets Llama's default and not Arcee's.
    return ArceeConfig(**{key: value for key, value in llama.to_dict().items() if key != "model_type"})


def paper_weights(weights: dict[str, Weight], config: PreTrainedConfig, source: Path) -> dict[str, Weight]:
    """Converts `weights` to transformers' names and layout, from any of the paper's three naming schemes."""
    gated = config.model_type == "llama"
    hidden, neurons = config.hidden_size, config.intermediate_size
    # For each name: its projection, and whether it is the transpose of transformers' weight.
    namings = {
        "gate_weight": ("gate", True),
        "up_weight": ("up", not gated),
        "down_weight": ("down", True),
        "GATE": ("gate", False),
        "UP": ("up", False),
        "DOWN": ("down", True),
    }
    stock: dict[str, Weight] = {}
    for key, weight in weights.items():
        layer, _, name = key.partition(".mlp.")
        transposed = False
        if name in namings:
            part, transposed = namings[name]
            key = f"{layer}.mlp.{part}_proj.weight"
        elif name == "down_proj.weight":
            if hidden == neurons:
                raise ModelError(
                    f"{source} has a square {key}, which may be stored either way round; "
                    f"if it is an nn.Linear's, set model_type to llama and hidden_act to relu in config.json."
                )
            transposed = weight.shape == (neurons, hidden)  # as their training kernels leave it
        weight = weight.transposed() if transposed else weight
        if key in stock and not stock[key].read().equal(weight.read()):
            raise ModelError(f"{source} holds {key} under two names, with different values; remove the stale one.")
        stock[key] = weight
    return stock
