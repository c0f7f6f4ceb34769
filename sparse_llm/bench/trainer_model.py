"""The trainer's own Transformer++ as a contender, on the weights of a stock model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sparse_llm.bench.race import Contender
from sparse_llm.model.transformer import Transformer
from sparse_llm.ops import Planner
from sparse_llm.ops.mlp import layer_of
from sparse_llm.storage.huggingface import our_config, stock_name


def trainer_step(stock: Any, tokens: Tensor, nonzeros: Sequence[float]) -> Contender:
    """Gives the stock model's loss and gradients. Raises `ModelError` if ours cannot compute it."""
    # Without groups, since in the stock model each row of the gate has its own gradient.
    config = replace(our_config(stock.config, Path(type(stock).__name__)), gate_group=1)
    with torch.device("meta"):
        model = Transformer(config)
    names = {stock_name(name): name for name in model.state_dict()}

    def swap_layout(key: str, tensor: Tensor) -> Tensor:
        return tensor.T if key.endswith("down_proj.weight") else tensor

    keys = [key for key, _ in stock.named_parameters()]
    weights = {names[key]: swap_layout(key, stock.get_parameter(key).detach()).contiguous() for key in keys}
    model.load_state_dict(weights, assign=True)
    planner = Planner(layer_of(model.embedding, model.get_parameter("blocks.0.mlp.up"), "auto"), config.layers)
    planner.observe(nonzeros, [0.0] * config.layers)

    def run() -> Sequence[Tensor]:
        loss, stats = model(tokens[:, :-1], tokens[:, 1:], planner.plans)
        grads = torch.autograd.grad(loss, [model.get_parameter(names[key]) for key in keys])
        shares = torch.stack([layer.backup_share for layer in stats]).tolist()
        if planner.grow(shares):
            return run()
        return loss.detach(), *map(swap_layout, keys, grads)

    return run
