"""A run's folder is trained in by one process at a time, and only ever with the settings that it was started with."""

import json
import shutil
from contextlib import ExitStack

import yaml
from filelock import FileLock, Timeout

from sparse_llm.durable import write_atomically
from sparse_llm.storage.run_folder import LATER_KEYS, RunFolder
from sparse_llm.training.config import Config, defining_keys
from sparse_llm.training.errors import RunError
from sparse_llm.training.extend import LENGTH_KEYS, go_back, with_first_lengths


def claim(folder: RunFolder, config: Config, held: ExitStack) -> tuple[str, Config]:
    """Locks the folder until `held` closes, and starts a run or checks that `config` continues or lengthens it.

    Gives the run's id, and the settings in effect.
    """
    for path in (folder.config, folder.metrics, folder.data, folder.tokenizer, folder.checkpoints, folder.model):
        if path.exists() and not folder.exists():
            raise RunError(f"{folder.path} is not a run, and a run would overwrite {path}; set another run.dir.")
    folder.path.mkdir(parents=True, exist_ok=True)
    try:
        held.enter_context(FileLock(folder.lock, blocking=False))
    except Timeout:
        raise RunError(f"Another process is training in {folder.path}; stop it, or set another run.dir.") from None
    if not folder.exists():
        folder.write_identity()
    if not (run_id := folder.read_identity().get("id")):
        raise RunError(f"{folder.identity} is damaged or not ours; restore it, or set another run.dir.")
    if folder.has_begun():
        stored = folder.read_settings()
        if not isinstance(stored.get("train.steps"), int):
            raise RunError(f"{folder.config} is damaged; restore it, or set another run.dir.")
        config = with_first_lengths(config, folder, stored)
        is_longer = config.train.steps > stored["train.steps"]
        _refuse_changes(folder, config, LENGTH_KEYS if is_longer else ())
        if is_longer:
            print(go_back(config, folder, stored), flush=True)
    else:
        # An attempt that failed before its first step binds the next to nothing.
        for path in (folder.data, folder.tokenizer):
            shutil.rmtree(path, ignore_errors=True)
    write_atomically(folder.config, yaml.safe_dump(config.as_dict(), sort_keys=False, allow_unicode=True))
    return run_id, config


def _refuse_changes(folder: RunFolder, config: Config, allowed: tuple[str, ...]) -> None:
    before, now = defining_keys(folder.read_settings()), defining_keys(config.as_dict())
    changes = [
        f"{key} was {json.dumps((LATER_KEYS | before).get(key))} and is now {json.dumps((LATER_KEYS | now).get(key))}"
        for key in sorted({*before, *now})
        if before.get(key) != now.get(key) and key not in allowed
    ]
    if changes:
        raise RunError(
            f"{folder.path} holds a run with other settings: {'; '.join(changes)}. "
            f"Restore them to resume, or set another run.dir."
        )
