"""A weight on each neuron's penalty: by how often it fires, and by the norm of its `down` row."""

import torch
from torch import Tensor

_MEMORY = 10  # steps over which the firing rates are averaged
_RAREST = 0.01  # of the layer's mean rate, so that a dead neuron's weight is not zero
_SHORTEST_ROW = 1e-6


class FiringRates:
    """The fraction of the global batch's tokens for which each neuron fires. Every rank holds the same values."""

    def __init__(self, layers: int, neurons: int, device: torch.device) -> None:
        self.values = torch.full((layers, neurons), 0.5, device=device)  # as in a new model

    def observe(self, rates: Tensor) -> None:
        self.values.lerp_(rates, 1 / _MEMORY)

    def weights(self, power: float) -> list[Tensor]:
        """For each layer, (each neuron's rate / their mean) to this power."""
        relative = self.values / self.values.mean(1, keepdim=True).clamp(min=torch.finfo().tiny)
        return [layer.clamp(min=_RAREST) ** power for layer in relative]


class NeuronWeights:
    """Multiplying a neuron's h by its weight, and dividing its `down` row by it, changes only the penalty.

    A model evades plain L1 by shrinking `up` and growing `down`. With `by_norm`, gradient included, that gains nothing.
    """

    def __init__(self, down: Tensor, balance: Tensor | None, by_norm: bool) -> None:
        self.values = balance  # [neurons], all positive; None stands for ones
        if by_norm:
            wide = torch.promote_types(down.dtype, torch.float32)
            norms = torch.linalg.vector_norm(down, dim=1, dtype=wide).clamp(min=_SHORTEST_ROW)
            self.values = norms if balance is None else norms * balance

    def on_rows(self, matrix: Tensor, power: float = 1) -> Tensor:
        return matrix if self.values is None else matrix * self.values[:, None] ** power

    def on_hidden(self, hidden: Tensor) -> Tensor:
        return hidden if self.values is None else hidden * self.values
