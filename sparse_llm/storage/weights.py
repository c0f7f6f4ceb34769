"""Stored tensors, read one at a time. Safetensors only: pickles are never loaded."""

import json
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from safetensors import SafetensorError, safe_open
from torch import Tensor

from sparse_llm.model.config import ModelError

SINGLE_FILE, INDEX = "model.safetensors", "model.safetensors.index.json"


class Weight(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Tensor]

    def transposed(self) -> "Weight":
        return Weight(self.shape[::-1], lambda: self.read().T.contiguous())

    def with_rows(self, rows: int) -> "Weight":
        """A shared gate with each row repeated for its neurons, or with only the first of each group."""
        own = self.shape[0]
        if rows > own:
            return Weight((rows, *self.shape[1:]), lambda: self.read().repeat_interleave(rows // own, dim=0))
        return Weight((rows, *self.shape[1:]), lambda: self.read()[:: own // rows].contiguous())


class Identity(NamedTuple):
    """What is stored with weights, so that they never open as another model."""

    why_edited: str | None = None  # None if a stock class computes the model
    fingerprint: list[float] | None = None  # only if the model depends on the user's code


def lazily(
    tensors: Iterable[tuple[str, Tensor]], read: Callable[[Tensor], Tensor] = Tensor.detach
) -> dict[str, Weight]:
    return {name: Weight(tuple(tensor.shape), partial(read, tensor)) for name, tensor in tensors}


def read_fingerprint(folder: Path) -> list[float] | None:
    """It is in the weights' own file, so that it is not carried over to weights that were trained elsewhere."""
    metadata = safe_open(folder / SINGLE_FILE, framework="pt").metadata() if (folder / SINGLE_FILE).exists() else None
    return json.loads((metadata or {}).get("fingerprint", "null"))


def weight_files(folder: Path) -> list[str]:
    """As in transformers, a single model.safetensors wins over an index, which may be left from an earlier save."""
    if (folder / SINGLE_FILE).exists() or not (folder / INDEX).exists():
        return [SINGLE_FILE]
    return sorted(set(json.loads((folder / INDEX).read_bytes())["weight_map"].values()))


def _read(path: Path, key: str) -> Tensor:
    # Reopen for each tensor: pages read from an open file stay mapped, and count as this process's memory.
    return safe_open(path, framework="pt").get_tensor(key)


def open_safetensors(folder: Path) -> dict[str, Weight]:
    try:
        return {
            key: Weight(tuple(file.get_slice(key).get_shape()), partial(_read, folder / name, key))
            for name in weight_files(folder)
            for file in [safe_open(folder / name, framework="pt")]
            for key in file.keys()  # noqa: SIM118 (not a dict)
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError, SafetensorError) as error:
        raise ModelError(
            f"Cannot read the weights in {folder} ({error}); they must be whole safetensors files, as pickles are "
            f"never loaded."
        ) from error
