"""`train.continue_data`: a new run reads on from where its source stopped."""

from dataclasses import replace
from typing import Any

from sparse_llm.data.config import DataConfig
from sparse_llm.data.corpus import open_corpus
from sparse_llm.data.errors import DataError
from sparse_llm.data.manifest import load_manifest
from sparse_llm.durable import link_atomically
from sparse_llm.errors import RunError
from sparse_llm.storage.checkpoint_format import STATE, read_state
from sparse_llm.storage.location import Location
from sparse_llm.storage.run_folder import RunFolder


def hand_over_data(
    found: Location, folder: RunFolder, data: DataConfig, seed: int, batch_size: int
) -> tuple[str | None, dict[str, Any]]:
    """Gives a new run the source's data folder. Returns the tokenizer's name, and the position of its weights."""
    run, checkpoint = found.run, found.weights
    if run is None:
        raise RunError(f"train.continue_data=true needs a run or its checkpoint, and {checkpoint} is in no run.")
    settings = run.read_settings()
    if not found.is_checkpoint:
        checkpoint = run.checkpoint(settings["train.steps"])
    if not (checkpoint / STATE).exists():
        raise RunError(f"train.continue_data=true needs {checkpoint}; restore it, or name another checkpoint.")
    saved = read_state(checkpoint)
    data = replace(data, tokenizer=data.tokenizer or saved["tokenizer"])
    try:
        load_manifest(run.data, data).find_files(data)
    except DataError as error:
        raise RunError(f"train.continue_data=true needs the same data: {error.cause.rstrip('.')}.") from error
    if open_corpus(data, run.data).order(seed, batch_size) != saved["data"]["order"]:
        same = " ".join(f"{key}={settings[key]}" for key in ("train.seed", "train.batch_size"))
        raise RunError(f"train.continue_data=true needs the same order of the data; add {same}")
    if not folder.data.exists():
        link_atomically(run.data, folder.data)
    return data.tokenizer, saved["data"]
