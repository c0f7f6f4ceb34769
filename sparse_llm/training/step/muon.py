"""Muon for matrices that may be sharded, with each orthogonalised whole, by one rank."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from sparse_llm.training.step.parallel import local_rows


def orthogonalise(matrix: Tensor, coefficients: tuple[float, float, float], steps: int, eps: float) -> Tensor:
    """Newton-Schulz steps X <- (a + b R + c R²) X with R = X Xᵀ, which bring the singular values near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T, coefficients, steps, eps).T
    a, b, c = coefficients
    x = matrix / matrix.norm().clamp(min=eps)
    if x.dtype == torch.bfloat16 or x.shape[1] < 2 * x.shape[0]:
        for _ in range(steps):
            gram = x @ x.T
            x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
        return x
    # The same steps on the small R alone take half the time, but square the condition, which bf16 cannot bear.
    gram, product = x @ x.T, None
    for left in reversed(range(steps)):
        factor = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        factor.diagonal().add_(a)
        product = factor if product is None else factor @ product
        if left:
            gram = factor @ gram @ factor
    return product @ x


class Muon(torch.optim.Muon):
    """torch's Muon with a step of our own: torch's runs only in bf16, on whole tensors, and on every rank alike."""

    def __init__(self, matrices: Sequence[Tensor], weight_decay: float, dtype: torch.dtype) -> None:
        # Scaled to the size of AdamW's updates, so that one learning rate serves both.
        super().__init__(matrices, weight_decay=weight_decay, adjust_lr_fn="match_rms_adamw")
        self.dtype = dtype
        for matrix in matrices:
            self.state[matrix] = {"momentum_buffer": torch.zeros_like(matrix)}

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        matrices = [matrix for matrix in group["params"] if matrix.grad is not None]
        for matrix in matrices:
            # A dead neuron's row has only old momentum, which orthogonalising can stretch to a full step.
            gradient, momentum = self._local_state(matrix)
            momentum.mul_(gradient.abs().amax(1, keepdim=True).sign())
        ranks = dist.get_world_size() if dist.is_initialized() else 1
        for shape in dict.fromkeys(matrix.shape for matrix in matrices):
            alike = [matrix for matrix in matrices if matrix.shape == shape]
            for first in range(0, len(alike), ranks):
                self._update(alike[first : first + ranks], group, ranks)

    def _local_state(self, matrix: Any) -> tuple[Tensor, Tensor]:
        return local_rows(matrix.grad)[0], local_rows(self.state[matrix]["momentum_buffer"])[0]

    def _update(self, matrices: list[Tensor], group: dict[str, Any], ranks: int) -> None:
        """Rank r gets all of matrix r, and gives every rank its rows of the result."""
        rows, columns = matrices[0].shape
        shards, replicas = _groups(matrices[0], ranks)
        parts = shards.size() if shards else 1
        updates = torch.zeros(ranks, math.ceil(rows / parts), columns, dtype=self.dtype, device=matrices[0].device)
        for matrix, update in zip(matrices, updates, strict=False):
            gradient, momentum = self._local_state(matrix)
            momentum.lerp_(gradient, 1 - group["momentum"])
            update[: len(gradient)] = gradient.lerp(momentum, group["momentum"])
        ours = updates.split(parts)[replicas.rank() if replicas else 0]
        mine = _exchange(ours, shards)
        whole = mine.flatten(0, 1)[:rows]
        whole.copy_(orthogonalise(whole, group["ns_coefficients"], group["ns_steps"], group["eps"]))
        ours = _exchange(mine, shards)
        if replicas:
            dist.all_gather(list(updates.split(parts)), ours.clone(), replicas)
        for matrix, update in zip(matrices, updates if replicas else ours, strict=False):
            weights = local_rows(matrix)[0].mul_(1 - group["lr"] * group["weight_decay"])
            weights.add_(update[: len(weights)], alpha=-group["lr"] * 0.2 * math.sqrt(max(rows, columns)))


def _groups(matrix: Tensor, ranks: int) -> tuple[dist.ProcessGroup | None, dist.ProcessGroup | None]:
    """The ranks that hold the matrix's other rows, and those that hold the same rows."""
    if not isinstance(matrix, DTensor):
        return None, dist.group.WORLD if ranks > 1 else None
    mesh = matrix.device_mesh
    return mesh.get_group(mesh.ndim - 1), mesh.get_group(0) if mesh.ndim > 1 else None


def _exchange(parts: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    if group is None:
        return parts
    received = torch.empty_like(parts)
    dist.all_to_all_single(received, parts, group=group)
    return received
