"""A ReLU MLP as a SiLU one, and back: silu(c g) u / c tends to relu(g) u. Every factor is a power of two, so exact."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import PositiveInt, TypeAdapter, ValidationError

from sparse_llm.model.config import ModelError
from sparse_llm.storage.weights import Weight

FIELD = "relu_as_silu"  # of config.json
_MLP_WEIGHT = re.compile(r"model\.layers\.(\d+)\.mlp\.(gate|up|down)_proj\.weight")


@dataclass(frozen=True)
class SiluScales:
    """For each layer, the gate is multiplied by `c`, `down` is divided by `down`, and `up` by the rest of c."""

    hidden_act: Literal["relu", "relu2"]  # squared ReLU has no gate, so `up` is copied to make one
    c: list[PositiveInt]
    down: list[PositiveInt]

    @classmethod
    def read(cls, fields: Mapping[str, Any], source: Path) -> "SiluScales | None":
        if FIELD not in fields:
            return None
        try:
            scales = TypeAdapter(cls).validate_python(fields[FIELD])
            is_whole = len(scales.c) == len(scales.down) == fields.get("num_hidden_layers")
            if is_whole and all(math.log2(factor).is_integer() for factor in (*scales.c, *scales.down)):
                return scales
        except ValidationError:
            pass
        raise ModelError(f"{source} has a wrong {FIELD} in its config.json; restore it, or remove it to load as SiLU.")

    def relu_fields(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """The source's config.json, from the export's."""
        kind = {"model_type": "arcee", "architectures": ["ArceeForCausalLM"]} if self.hidden_act == "relu2" else {}
        return {key: value for key, value in fields.items() if key != FIELD} | kind | {"hidden_act": self.hidden_act}

    def apply(self, weights: Mapping[str, Weight]) -> dict[str, Weight]:
        gates = {key.replace("up_proj", "gate_proj"): weights[key] for key in weights if "mlp.up_proj" in key}
        return self._scaled(gates | dict(weights), 1)

    def undo(self, weights: Mapping[str, Weight], source: Path) -> dict[str, Weight]:
        plain = self._scaled(weights, -1)
        for gate in [key for key in plain if "mlp.gate_proj" in key and self.hidden_act == "relu2"]:
            up = plain.get(gate.replace("gate_proj", "up_proj"))
            if up is None or not plain.pop(gate).read().equal(up.read()):
                raise ModelError(
                    f"{source} was changed after its export, and is no longer a squared-ReLU model; remove {FIELD} "
                    f"from its config.json to load it as SiLU."
                )
        return plain

    def _scaled(self, weights: Mapping[str, Weight], power: int) -> dict[str, Weight]:
        def scaled(key: str, weight: Weight) -> Weight:
            if not (match := _MLP_WEIGHT.fullmatch(key)) or (layer := int(match[1])) >= len(self.c):
                return weight
            c, down = self.c[layer], self.down[layer]
            factor = {"gate": c, "up": down / c, "down": 1 / down}[match[2]] ** power
            return Weight(weight.shape, lambda: weight.read().float() * factor)

        return {key: scaled(key, weight) for key, weight in weights.items()}
