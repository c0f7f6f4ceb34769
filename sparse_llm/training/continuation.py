"""A branch, or a run with `train.continue_data`, reads on from where its source stopped."""

from dataclasses import replace
from typing import Any

from sparse_llm.config.schema import Config
from sparse_llm.data.corpus import open_corpus
from sparse_llm.data.errors import DataError
from sparse_llm.data.manifest import load_manifest
from sparse_llm.data.stream.stage import Stage, State, begin_stage
from sparse_llm.durable import link_atomically
from sparse_llm.errors import RunError
from sparse_llm.storage.checkpoint_format import STATE, read_state
from sparse_llm.storage.location import Location
from sparse_llm.storage.run_folder import RunFolder


def hand_over_data(found: Location, folder: RunFolder, config: Config) -> tuple[str | None, dict[str, Any]]:
    """Gives a new run the source's data folder. Returns the tokenizer's name, and the position of its weights."""
    train, run, checkpoint = config.train, found.run, found.weights
    asker = "train.branch_from" if train.branch_from else "train.continue_data=true"
    if run is None:
        raise RunError(f"{asker} needs a run or its checkpoint, and {checkpoint} is in no run.")
    settings = run.read_settings()
    if not found.is_checkpoint:
        checkpoint = run.checkpoint(settings["train.steps"])
    if not (checkpoint / STATE).exists():
        raise RunError(f"{asker} needs {checkpoint}; restore it, or name another checkpoint.")
    saved = read_state(checkpoint)
    data = replace(config.data, tokenizer=config.data.tokenizer or saved["tokenizer"])
    try:
        manifest = load_manifest(run.data, data)
        manifest.find_files(data)
    except DataError as error:
        raise RunError(f"{asker} needs the same data: {error.cause.rstrip('.')}.") from error
    corpus, position, batch_size = open_corpus(data, run.data), saved["data"], settings["train.batch_size"]
    if corpus.order(train.seed, batch_size) != position["order"]:
        raise RunError(f"{asker} needs the same order of the data; add train.seed={settings['train.seed']}")
    if batch_size != train.batch_size:
        shares = manifest.mix["shares"] if manifest.mix else [1.0]
        position = _new_stage(position, shares, batch_size) | {"order": corpus.order(train.seed, train.batch_size)}
    if not folder.data.exists():
        link_atomically(run.data, folder.data)
    return data.tokenizer, position


def _new_stage(position: State, first_shares: list[float], batch_size: int) -> State:
    """The lanes stay as they are, and each reads on at its own token. Only their rows in a batch will differ."""
    lanes = position["order"]["lanes"]
    first = Stage(first_shares, lanes if isinstance(lanes, list) else [lanes], 0, [0] * len(first_shares))
    stage = Stage(**position["stage"]) if "stage" in position else first
    return begin_stage(position, stage, stage.shares, stage.lanes, batch_size)
