"""One checkpoint on disk: tensors through torch.distributed.checkpoint, state.json, and checksums of both."""

import hashlib
import json
import pickle
import re
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor

from sparse_llm.durable import sync
from sparse_llm.model.config import ModelError
from sparse_llm.storage.weights import Identity, Weight

FORMAT = 3
STATE = "state.json"
CHECKSUMS = "SHA256SUMS"
INDEX = ".metadata"

# torch's index is a pickle. These are the only classes that it needs; loading any other could run code.
_INDEX_CLASSES = {
    "torch.distributed.checkpoint.metadata": {
        *("Metadata", "MetadataIndex", "StorageMeta", "TensorStorageMetadata", "ChunkStorageMetadata"),
        *("TensorProperties", "_MEM_FORMAT_ENCODING"),
    },
    "torch.distributed.checkpoint.filesystem": {"_StorageInfo"},
    "torch.serialization": {"_get_layout"},
    "torch": {"Size", *(name for name, value in vars(torch).items() if isinstance(value, torch.dtype))},
    "pathlib": {"PosixPath"},
    "pathlib._local": {"PosixPath"},
}

warnings.filterwarnings("ignore", message="torch.distributed is disabled, unavailable or uninitialized")


def checksums(paths: Iterable[Path]) -> dict[str, str]:
    sums = {}
    for path in paths:
        with path.open("rb") as file:
            sums[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return sums


def seal(folder: Path, state: dict[str, Any], tensor_sums: dict[str, str]) -> None:
    """Adds the state and the checksums to a folder that holds the tensors."""
    (folder / STATE).write_text(json.dumps({"format": FORMAT, **state}))
    sums = tensor_sums | checksums([folder / STATE, folder / INDEX])
    (folder / CHECKSUMS).write_text("".join(f"{sums[name]}  {name}\n" for name in sorted(sums)))
    for path in (folder / STATE, folder / CHECKSUMS, folder):
        sync(path)


def find_damage(folder: Path, part: int = 0, parts: int = 1) -> str | None:
    """Describes what is wrong with a checkpoint, or returns None.

    Checks part `part` of `parts` of the files, so that ranks can divide the work.
    """
    if not (folder / CHECKSUMS).is_file():
        return f"{CHECKSUMS} is missing"
    lines = re.findall(r"^([0-9a-f]{64})  ([\w.]+)\n", (folder / CHECKSUMS).read_text("ascii", "replace"), re.MULTILINE)
    expected = {name: digest for digest, name in lines}
    names = {STATE, INDEX, *expected, *(path.name for path in folder.glob("*.distcp"))}
    for name in sorted(names)[part::parts]:
        if not (folder / name).is_file():
            return f"{name} is missing"
        if checksums([folder / name])[name] != expected.get(name):
            return f"{name} does not match {CHECKSUMS}"
    return None


def read_state(folder: Path) -> dict[str, Any]:
    state = json.loads((folder / STATE).read_text())
    if state["format"] not in range(1, FORMAT + 1):
        raise ModelError(
            f"{folder} has format {state['format']}, and this version reads up to {FORMAT}; upgrade sparse-llm."
        )
    return state


def tokens_in(state: dict[str, Any], step_tokens: int) -> int:
    """In formats 1 and 2, all of a run's steps had one size."""
    return state.get("tokens", state["step"] * step_tokens)


def identity_in(state: dict[str, Any]) -> Identity:
    """Formats 1 and 2 held only stock models."""
    return Identity(**state.get("identity", {}))


class _IndexUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _INDEX_CLASSES.get(module, ()):
            raise pickle.UnpicklingError(f"it asks for {module}.{name}")
        return super().find_class(module, name)


class _Reader(dcp.FileSystemReader):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        try:
            with (folder / INDEX).open("rb") as file:
                self.index: dcp.Metadata = _IndexUnpickler(file).load()
        except pickle.UnpicklingError as error:
            raise ModelError(f"{folder / INDEX} is not a plain index ({error}); use another checkpoint.") from error

    def read_metadata(self, *args: Any, **kwargs: Any) -> dcp.Metadata:
        return self.index


def load_tensors(folder: Path, tensors: dict[str, Tensor]) -> None:
    """Loads into `tensors`, however they and the checkpoint are sharded. Uses no collectives."""
    reader = _Reader(folder)
    # torch fills only what it is given, so a model with fewer layers would load without complaint. It would also
    # unpickle an entry that is not a tensor; such an entry has no size.
    kinds = {name.split(".")[0] for name in tensors}
    entries = reader.index.state_dict_metadata
    stored = {name: getattr(entry, "size", None) for name, entry in entries.items() if name.split(".")[0] in kinds}
    for name in sorted({*stored, *tensors}):
        if name not in tensors or stored.get(name) != tensors[name].shape:
            raise ModelError(f"{folder} holds another model than this one: {name} differs. Use the run's own code.")
    _load_into(folder, reader, tensors)


def _load_into(folder: Path, reader: _Reader, tensors: dict[str, Tensor]) -> None:
    try:
        dcp.load(tensors, storage_reader=reader, no_dist=True)
    except dcp.CheckpointException as error:
        raise ModelError(f"Cannot read {folder}: {root_cause(error)}. Use another checkpoint.") from error


def root_cause(error: dcp.CheckpointException) -> str:
    cause = next(iter(error.failures.values()))[0]
    while cause.__context__ is not None and not isinstance(cause, OSError):
        cause = cause.__context__  # torch.save turns a failed write into an error about positions
    return str(cause).partition("\n")[0]


def open_weights(folder: Path) -> dict[str, Weight]:
    """The model's weights under our names. Each reads as a full tensor, however it was sharded."""
    reader = _Reader(folder)

    def read(name: str, shape: torch.Size) -> Tensor:
        weight = torch.empty(shape, dtype=torch.float32, device="cpu")
        _load_into(folder, reader, {name: weight})
        return weight

    return {
        name.removeprefix("model."): Weight(tuple(entry.size), partial(read, name, entry.size))
        for name, entry in reader.index.state_dict_metadata.items()
        if name.startswith("model.") and isinstance(entry, dcp.TensorStorageMetadata)
    }
