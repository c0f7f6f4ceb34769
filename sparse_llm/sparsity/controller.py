"""The L1 coefficient of each step: the scheduled one, corrected towards `sparsity.target` if there is one."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from statistics import fmean
from typing import Any

from sparse_llm.ops.plan import MARGIN
from sparse_llm.sparsity.config import SparsityConfig

_UNREGULARISED = 0.25  # about the fraction that a ReLU model keeps active without L1
_DEFAULT_DESCENT = 0.7  # of the steps after `warmup_start`; the rest is for settling
_PROPORTIONAL = 2.0
# In fine-tuning the cross-entropy's gradient soon fades, and then does not bring back activity that the penalty took.
# So a held target is approached slowly from above, and the penalty lets go at once below it.
_BELOW_A_HELD_TARGET = 30.0
_INTEGRAL, _SMOOTHING = 0.04, 0.01  # time constants, as fractions of the descent
_MAX_CORRECTION = math.log(1000)


@dataclass
class _Correction:
    error: float = 0.0  # smoothed
    integral: float = 0.0

    def factor(self, holds: bool) -> float:
        gain = _BELOW_A_HELD_TARGET if holds and self.error < 0 else _PROPORTIONAL
        return math.exp(_clip(self.integral + gain * self.error, _MAX_CORRECTION))


class L1Controller:
    """Proportional-integral control of log(coefficient) by log(active / set point), for the model or for each layer.

    Activity follows roughly a power of the coefficient, so in logarithms one gain suits every model. A strong penalty
    kills neurons for good, so the set point descends slowly. All ranks see the same counts, and so stay alike.
    """

    def __init__(self, config: SparsityConfig, steps: int, layers: int, holds: bool = False) -> None:
        self.config, self._holds = config, holds
        self.descent = config.target_steps or max(1.0, _DEFAULT_DESCENT * (steps - config.warmup_start))
        self._shared, self._layers = _Correction(), [_Correction() for _ in range(layers)]

    def coefficient(self, step: int) -> float:
        """The part that all layers share."""
        return self.config.l1_at(step) * self._shared.factor(self._holds)

    def layer_factors(self) -> list[float] | None:
        """What multiplies `coefficient` in each layer; None stands for ones."""
        if not self.config.target_per_layer:
            return self.config.layer_weights
        weights = self.config.layer_weights or [1.0] * len(self._layers)
        return [weight * layer.factor(self._holds) for weight, layer in zip(weights, self._layers, strict=True)]

    def set_point(self, step: int) -> float | None:
        if (target := self.config.target) is None:
            return None
        start = max(_UNREGULARISED, target)
        return start * (target / start) ** min(1.0, max(0, step - self.config.warmup_start) / self.descent)

    def observe(self, step: int, nonzeros: Sequence[float], neurons: int) -> None:
        """`nonzeros` is each layer's mean count of active neurons."""
        wanted = self.set_point(step)
        if wanted is None or step <= self.config.warmup_start:
            return
        each = zip(self._layers, nonzeros, strict=True)
        for correction, count in each if self.config.target_per_layer else [(self._shared, fmean(nonzeros))]:
            error = _clip(math.log(max(count / neurons, 1e-12) / wanted), 1.0)
            correction.error += (error - correction.error) / max(_SMOOTHING * self.descent, 2)
            integral = correction.integral + error / max(_INTEGRAL * self.descent, 40 if self._holds else 10)
            correction.integral = _clip(integral, _MAX_CORRECTION)

    def state_dict(self) -> dict[str, Any]:
        layers = {"layers": list(map(asdict, self._layers))} if self.config.target_per_layer else {}
        return asdict(self._shared) | layers

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A branch may have no target, and then takes no correction. Or it may steer other parts than its parent."""
        if self.config.target is None:
            return
        self._shared = _Correction(state["error"], state["integral"])
        if "layers" in state and self.config.target_per_layer:
            self._layers = [_Correction(**layer) for layer in state["layers"]]
        elif "layers" in state:
            self._shared = _Correction(
                **{key: state[key] + fmean(layer[key] for layer in state["layers"]) for key in ("error", "integral")}
            )


def target_warning(target: float | None, break_even_density: float | None) -> str | None:
    if target is None or break_even_density is None or target * MARGIN <= break_even_density:
        return None
    if not (limit := break_even_density / MARGIN):
        return "Warning: on this device the sparse kernels do not pay at any density, so every layer will stay dense."
    return (
        f"Warning: sparsity.target={target:g} lies above the break-even density: on this device a layer moves to the "
        f"sparse kernels only below {100 * limit:.2g}% active, so most layers will stay dense. For a speed-up, use "
        f"sparsity.target={0.85 * limit:.1g} or less."
    )


def _clip(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))
