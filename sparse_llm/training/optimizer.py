"""AdamW, its learning rate, and its state as plain named tensors."""

import math

import torch
from torch import Tensor, nn

from sparse_llm.training.config import TrainConfig

_MOMENTS = ("exp_avg", "exp_avg_sq")


def make_optimizer(model: nn.Module, train: TrainConfig, steps_done: int) -> torch.optim.AdamW:
    """The state is made here, not at the first step, so that a checkpoint has tensors to load into."""
    parameters = list(model.parameters())
    groups = [
        {"params": [p for p in parameters if p.ndim > 1], "weight_decay": train.weight_decay},
        {"params": [p for p in parameters if p.ndim == 1], "weight_decay": 0.0},
    ]
    optimizer = torch.optim.AdamW(groups, betas=(train.beta1, train.beta2), eps=train.eps, fused=True)
    for parameter in parameters:
        step = torch.full((), steps_done, dtype=torch.float32, device=parameter.device)
        optimizer.state[parameter] = {"step": step, **{moment: torch.zeros_like(parameter) for moment in _MOMENTS}}
    return optimizer


def training_tensors(model: nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    """The weights and their moments. The rate and the step count follow from the config and the step."""
    tensors = {}
    for name, parameter in model.named_parameters():
        tensors[f"model.{name}"] = parameter.detach()
        tensors |= {f"{moment}.{name}": optimizer.state[parameter][moment] for moment in _MOMENTS}
    return tensors


def learning_rate(train: TrainConfig, step: int) -> float:
    """A linear rise, then a cosine that arrives at `final_lr` as the last step ends. Steps count from 1."""
    if step <= train.warmup_steps:
        return train.lr * step / train.warmup_steps
    progress = (step - 1 - train.warmup_steps) / (train.steps - train.warmup_steps)
    return train.final_lr + (train.lr - train.final_lr) * (1 + math.cos(math.pi * progress)) / 2


def update_weights(optimizer: torch.optim.Optimizer, lr: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = lr
    optimizer.step()
