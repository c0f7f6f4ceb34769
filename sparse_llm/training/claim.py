"""A run's folder is trained in by one process at a time, and only ever with the settings that it was started with."""

import json
import shutil
from contextlib import ExitStack

import yaml
from filelock import FileLock, Timeout

from sparse_llm.durable import write_atomically
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.config import Config, defining_keys
from sparse_llm.training.errors import RunError


def claim(folder: RunFolder, config: Config, held: ExitStack) -> str:
    """Locks the folder until `held` closes, starts a run or checks that `config` continues it, and gives its id."""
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
    has_metrics = folder.metrics.exists() and folder.metrics.stat().st_size > 0
    if folder.saved_checkpoints() or folder.model.exists() or has_metrics:
        _refuse_changes(folder, config)
    else:
        # An attempt that failed before its first step binds the next to nothing.
        for path in (folder.data, folder.tokenizer):
            shutil.rmtree(path, ignore_errors=True)
    write_atomically(folder.config, yaml.safe_dump(config.as_dict(), sort_keys=False, allow_unicode=True))
    return run_id


def _refuse_changes(folder: RunFolder, config: Config) -> None:
    before, now = defining_keys(folder.read_settings()), defining_keys(config.as_dict())
    changes = [
        f"{key} was {json.dumps(before.get(key))} and is now {json.dumps(now.get(key))}"
        for key in sorted({*before, *now})
        if before.get(key) != now.get(key)
    ]
    if changes:
        raise RunError(
            f"{folder.path} holds a run with other settings: {'; '.join(changes)}. "
            f"Restore them to resume, or set another run.dir."
        )
