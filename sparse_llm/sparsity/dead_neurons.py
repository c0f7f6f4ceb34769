"""Reinitialisation of the neurons that fired for no token of a step."""

import numpy as np
import torch
from torch import Tensor

_NOISE_STD = 0.02


@torch.no_grad()
def revive(rows: Tensor, first_row: int, fired: Tensor, strength: float, *, seed: int, step: int, layer: int) -> None:
    """Moves each dead neuron's row to `(1 - strength) w + strength N(0, 0.02²)`, in place.

    `rows` is this rank's part of the gate (of `up` when there is none), from `first_row` on; `fired` covers the
    whole layer. Noise is drawn for the whole layer too, so a neuron's noise depends neither on the sharding nor
    on which other neurons are dead, and the host need not know which those are.
    """
    generator = torch.Generator(rows.device)
    generator.manual_seed(int(np.random.SeedSequence([seed, step, layer]).generate_state(1, np.uint64)[0]))
    noise = rows.new_empty(len(fired), rows.shape[1]).normal_(std=_NOISE_STD, generator=generator)
    mine = slice(first_row, first_row + len(rows))
    rows.copy_(torch.where(fired[mine, None], rows, rows.lerp(noise[mine], strength)))
