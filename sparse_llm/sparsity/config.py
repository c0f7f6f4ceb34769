"""The sparsity settings, and the L1 coefficient that they give at each step."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SparsityConfig:
    l1: float
    l1_scale: float
    warmup_start: int
    warmup_steps: int
    reinit: float
    target: float | None = None
    target_steps: int | None = None
    fit_tokens: int = 0
    fit_passes: int = 4

    def l1_at(self, step: int) -> float:
        """In the paper's units. Steps count from 1: zero up to `warmup_start`, then a linear rise."""
        if step <= self.warmup_start:
            return 0.0
        return self.l1 * min(1.0, (step - self.warmup_start) / max(self.warmup_steps, 1))
