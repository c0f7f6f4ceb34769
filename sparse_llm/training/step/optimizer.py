"""The optimisers, their learning rate, and their state as plain named tensors."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sparse_llm.config.schema import TrainConfig
from sparse_llm.ops import bf16_is_fast
from sparse_llm.training.step.muon import Muon


class Optimizer:
    """AdamW, or Muon on the blocks' matrices and AdamW on the rest."""

    def __init__(self, model: nn.Module, train: TrainConfig, dtype: torch.dtype, updates_done: int) -> None:
        self._named = dict(model.named_parameters())
        self._missed = Counter[str]()  # the updates in which a weight was frozen
        muon = {
            name: parameter
            for name, parameter in self._named.items()
            if train.optimizer == "muon" and name.startswith("blocks.") and parameter.ndim == 2
        }
        rest = [parameter for name, parameter in self._named.items() if name not in muon]
        groups = [
            {"params": [p for p in rest if p.ndim > 1], "weight_decay": train.weight_decay},
            {"params": [p for p in rest if p.ndim < 2], "weight_decay": 0.0},
        ]
        adamw = torch.optim.AdamW(groups, betas=(train.beta1, train.beta2), eps=train.eps, fused=True)
        # The state is made here, not at the first step, so that a checkpoint has tensors to load into.
        for p in rest:
            step = torch.full((), updates_done, dtype=torch.float32, device=p.device)
            adamw.state[p] = {"step": step, "exp_avg": torch.zeros_like(p), "exp_avg_sq": torch.zeros_like(p)}
        self.parts: list[torch.optim.Optimizer] = [adamw]
        if muon:
            dtype = dtype if bf16_is_fast(rest[0].device) else torch.float32
            self.parts.append(Muon(list(muon.values()), train.weight_decay, dtype))

    def step(self, lr: float) -> None:
        self._missed.update(name for name, parameter in self._named.items() if parameter.grad is None)
        for part in self.parts:
            for group in part.param_groups:
                group["lr"] = lr
            part.step()

    def state(self) -> tuple[dict[str, Tensor], Any]:
        """The moments by name, and JSON. The learning rate and the count of updates follow from the step."""
        tensors: dict[str, Tensor] = {}
        for name, parameter in self._named.items():
            state = next(part.state[parameter] for part in self.parts if parameter in part.state)
            tensors |= {f"{moment}.{name}": value for moment, value in state.items() if moment != "step"}
        return tensors, dict(self._missed)

    def restore(self, saved: Any, load: Callable[[dict[str, Tensor]], None]) -> None:
        load(self.state()[0])
        self._missed.update(saved or {})
        for name, missed in self._missed.items():
            if state := self.parts[0].state.get(self._named[name]):
                state["step"] -= missed


def learning_rate(train: TrainConfig, step: int) -> float:
    """A linear warm-up, then a decay that arrives at `final_lr` as the last step ends. Steps count from 1."""
    rising = train.lr * step / train.warmup_steps if step <= train.warmup_steps else None
    if train.schedule == "wsd":
        rate = train.lr if rising is None else rising
        if step <= train.stable_steps:
            return rate
        return train.final_lr + (rate - train.final_lr) * (train.steps + 1 - step) / (train.steps - train.stable_steps)
    if rising is not None:
        return rising
    progress = (step - 1 - train.warmup_steps) / (train.steps - train.warmup_steps)
    return train.final_lr + (train.lr - train.final_lr) * (1 + math.cos(math.pi * progress)) / 2
