"""The MLP block as sequences of kernels. Inputs must be contiguous, two-dimensional and not empty."""

from typing import NamedTuple

import torch
from torch import Tensor

from sparse_llm.ops.native.library import TILE, Hybrid, Kernels, Transposed, Twell


class Weights(NamedTuple):
    """One MLP that the kernels can compute. Each matrix is [neurons, hidden], or the gate [groups, hidden]."""

    gate: Tensor | None
    up: Tensor
    down: Tensor
    squared: bool = False  # squared ReLU, in place of ReLU
    bias: Tensor | None = None  # of `first`

    @property
    def first(self) -> Tensor:
        """The projection whose sign decides which neurons are active."""
        return self.up if self.gate is None else self.gate

    @property
    def second(self) -> Tensor | None:
        """The projection that is computed only for the active ones."""
        return None if self.gate is None else self.up

    @property
    def group(self) -> int:
        """The neighbouring neurons that share a row of the gate."""
        return 1 if self.gate is None or not self.gate.shape[0] else self.up.shape[0] // self.gate.shape[0]


class Activations(NamedTuple):
    """All that the backward pass needs, besides the input and the weights."""

    pattern: Hybrid
    up: Tensor | None


def empty_twell(kernels: Kernels, slots: int) -> Twell:
    return Twell(kernels.empty(kernels.tokens, -(-kernels.neurons // TILE), slots, 2), slots)


def run_gate(kernels: Kernels, gemm: int | None, x: Tensor, gate: Tensor, twell: Twell) -> None:
    if gemm is not None:
        kernels.run("gate_to_twell", gemm, x, gate, twell)
        return
    # torch's GEMM. On a CPU it runs in chunks of tokens, so that the scores take a quarter of the weight's memory.
    size = kernels.tokens if x.is_cuda else max(kernels.hidden // 4, 256)
    for rows, tiles in zip(x.split(size), twell.tiles.split(size), strict=True):
        # `out=` keeps autocast from choosing another dtype.
        scores = kernels.empty(len(rows), kernels.neurons)
        if kernels.bias is None:
            torch.mm(rows, gate.T, out=scores)
        else:
            torch.addmm(kernels.bias, rows, gate.T, out=scores)
        Kernels(kernels.library, rows, kernels.neurons).run("scores_to_twell", scores, Twell(tiles, twell.slots))
        del scores


def gate_to_twell(kernels: Kernels, x: Tensor, gate: Tensor, slots: int, scores: Tensor | None = None) -> Twell:
    twell = empty_twell(kernels, slots)
    if scores is None:
        gemm = kernels.library.select_gemm(kernels.tokens, gate, slots) if kernels.bias is None else None
        run_gate(kernels, gemm, x, gate, twell)
    else:
        kernels.run("scores_to_twell", scores, twell)
    return twell


def twell_to_output(
    kernels: Kernels, twell: Twell, x: Tensor, weights: Weights
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns y, each token's sum |h| and number of active neurons, and which neurons fired."""
    y = torch.empty_like(x)
    row_l1 = kernels.empty(kernels.tokens, dtype=torch.float32)
    counts = kernels.empty(kernels.tokens, dtype=torch.int32)
    fired = kernels.zeros(kernels.neurons, dtype=torch.bool)
    kernels.run(
        "twell_to_output",
        twell,
        x,
        weights.first,
        weights.second,
        weights.down,
        y,
        row_l1,
        counts,
        fired,
        kernels.workspace("output"),
    )
    return y, row_l1, counts, fired


def empty_pattern(x: Tensor, neurons: int, width: int, backup_rows: int) -> Hybrid:
    tokens = x.shape[0]
    return Hybrid(
        counts=x.new_empty(tokens, dtype=torch.int32),
        backup_row=x.new_empty(tokens, dtype=torch.int32),
        columns=x.new_zeros((tokens, width), dtype=torch.int32),
        gate=x.new_zeros(tokens * width + backup_rows * neurons),
        width=width,
        backup_rows=backup_rows,
        lists=x.new_zeros(2 + tokens + 2 * neurons, dtype=torch.int32),
    )


def twell_to_activations(
    kernels: Kernels, twell: Twell, x: Tensor, weights: Weights, width: int, backup_rows: int
) -> tuple[Activations, Tensor, Tensor]:
    """Returns the activations, for how many tokens each neuron fired, and how many backup rows were needed."""
    pattern = empty_pattern(x, kernels.neurons, width, backup_rows)
    fired = kernels.zeros(kernels.neurons, dtype=torch.int32)
    needed = kernels.empty(dtype=torch.int32)
    kernels.run("twell_to_hybrid", twell, x, weights.first, pattern, fired, needed)
    up = None
    if weights.second is not None:
        up = torch.zeros_like(pattern.gate)
        kernels.run("dense_to_hybrid", pattern, x, weights.up, up, kernels.workspace("product"))
    return Activations(pattern, up), fired, needed


def _hidden_buffer(kernels: Kernels, saved: Activations) -> Tensor:
    is_the_gate = saved.up is None and not kernels.squared
    return saved.pattern.gate if is_the_gate else torch.empty_like(saved.pattern.gate)


def activations_to_output(kernels: Kernels, saved: Activations, down: Tensor) -> tuple[Tensor, Tensor]:
    """Returns y and each token's sum |h|."""
    hidden = _hidden_buffer(kernels, saved)
    row_l1 = kernels.empty(kernels.tokens, dtype=torch.float32)
    kernels.run("hybrid_activate", saved.pattern, saved.up, hidden, row_l1)
    y = kernels.empty(kernels.tokens, kernels.hidden)
    kernels.run("hybrid_to_dense", saved.pattern, hidden, down, None, None, y, kernels.workspace("product"))
    return y, row_l1


def gradients(
    kernels: Kernels, saved: Activations, x: Tensor, weights: Weights, grad_y: Tensor, grad_l1: Tensor, of_weights: bool
) -> list[Tensor]:
    """The gradients of x and, if `of_weights`, of each weight and the bias that is not None.

    `grad_l1` is each token's d loss / d sum |h|.
    """
    pattern = saved.pattern
    grad_gate = torch.empty_like(pattern.gate)
    grad_up = None if saved.up is None else torch.empty_like(saved.up)
    hidden = _hidden_buffer(kernels, saved)
    workspace = kernels.workspace("product")
    kernels.run("inject_l1", pattern, grad_y, weights.down, saved.up, grad_l1, grad_gate, grad_up, hidden, workspace)
    grad_x = torch.empty_like(x)
    kernels.run("hybrid_to_dense", pattern, grad_gate, weights.first, grad_up, weights.second, grad_x, workspace)
    del workspace
    if not of_weights:
        return [grad_x]

    transposed = Transposed(
        offsets=kernels.empty(kernels.neurons + 1, dtype=torch.int64),
        entries=kernels.empty(pattern.gate.numel(), 2, dtype=torch.int32),
    )
    kernels.run("hybrid_transpose", pattern, transposed, kernels.workspace("transpose"))
    of_gate, of_up, of_down = (
        None if weight is None else torch.empty_like(weight) for weight in (weights.first, weights.second, weights.down)
    )
    kernels.run("transposed_to_dense", pattern, transposed, grad_gate, grad_up, x, of_gate, of_up)
    kernels.run("transposed_to_dense", pattern, transposed, hidden, None, grad_y, of_down, None)
    of_bias = None
    if kernels.bias is not None:  # as that of a weight on inputs of 1; 8 of them, for the kernels' 16-byte loads
        ones, sums = x.new_ones(kernels.tokens, 8), kernels.empty(kernels.neurons, 8)
        narrow = type(kernels)(kernels.library, ones, kernels.neurons)
        narrow.run("transposed_to_dense", pattern, transposed, grad_gate, None, ones, sums, None)
        of_bias = sums[:, 0].clone()
    return [grad for grad in (grad_x, of_gate, of_up, of_down, of_bias) if grad is not None]
