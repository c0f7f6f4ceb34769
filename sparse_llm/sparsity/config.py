"""The sparsity settings, and the L1 coefficient that they give at each step."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from sparse_llm.errors import ConfigError


@dataclass(frozen=True)
class SparsityConfig:
    l1: NonNegativeFloat = 2e-5  # in the paper's units
    l1_scale: NonNegativeFloat = 64.0
    warmup_start: NonNegativeInt = 0
    warmup_steps: NonNegativeInt = 0
    reinit: Annotated[float, Field(ge=0, le=1, description="from 0 to 1")] = 0.0  # the paper's ablation uses 0.1
    target: Annotated[float | None, Field(gt=0, lt=1, description="between 0 and 1, such as 0.01 for 1% active")] = None
    target_steps: PositiveInt | None = None  # after `warmup_start`; None is 70% of those
    fit_tokens: NonNegativeInt = 0
    fit_passes: PositiveInt = 4
    penalty: str = "l1"  # a name in penalties.py
    penalty_args: dict[str, Any] | None = None
    balance: Annotated[float, Field(ge=0, le=4, description="from 0 to 4, such as 0.5")] = 0.0
    weight_by_norm: bool = False
    target_per_layer: bool = False
    layer_weights: list[NonNegativeFloat] | None = None

    def check_layers(self, layers: int) -> None:
        if self.layer_weights is not None and len(self.layer_weights) != layers:
            raise ConfigError(
                f"sparsity.layer_weights has {len(self.layer_weights)} values for a model of {layers} layers; "
                f"give one for each layer."
            )

    def l1_at(self, step: int) -> float:
        """In the paper's units. Steps count from 1: zero up to `warmup_start`, then a linear rise."""
        if step <= self.warmup_start:
            return 0.0
        return self.l1 * min(1.0, (step - self.warmup_start) / max(self.warmup_steps, 1))
