"""Opens a run's folder: one process trains in it at a time, and only with the settings that it was started with."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sparse_llm.config.branch import check_branch, read_trunk
from sparse_llm.config.first_release import began_in_first_release
from sparse_llm.config.identity import changed_settings, run_folder, stored_settings
from sparse_llm.config.schema import Config
from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.manifest import TOKENIZER, load_manifest
from sparse_llm.data.tokenizer import fetch_tokenizer
from sparse_llm.distributed.world import World
from sparse_llm.durable import fill_atomically, locked, remove, write_atomically
from sparse_llm.errors import RunError, one_line
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.extension import LENGTH_KEYS, Extension, may_change_length, plan_extension
from sparse_llm.training.provenance import current_code, describe_code


@dataclass(frozen=True)
class Run:
    config: Config
    folder: RunFolder
    first_steps: int  # the length that it began with, which the sparsity schedules keep
    is_finished: bool = False
    extension: Extension | None = None

    @property
    def resumable_up_to(self) -> int:
        return self.extension.last_shared_step if self.extension else self.config.train.steps

    def commit(self) -> None:
        """The first change to a run that had begun. Call it on rank 0, once nothing is left that could refuse."""
        if began_in_first_release(self.folder):
            self.folder.add_to_identity(first_release=True)
        if self.extension:
            self.folder.add_to_identity(first_steps=self.first_steps)
            print(self.extension.apply(self.folder), flush=True)
        self.folder.note_place()
        self.folder.write_settings(self.config.as_dict())


@contextlib.contextmanager
def open_run(config: Config, world: World) -> Iterator[Run]:
    """Holds the folder's lock. Every rank gets rank 0's config."""
    folder = run_folder(config)
    world.gather(None)  # another rank may still be reading the folder in `load_config`
    with contextlib.ExitStack() as held:
        world.run_on_rank0(lambda: lock_run_dir(folder, held))
        yield world.run_on_rank0(lambda: (_check_resume if folder.has_begun() else _create)(config, folder))


def lock_run_dir(folder: RunFolder, held: contextlib.ExitStack) -> None:
    for path in (folder.config, folder.metrics, folder.data, folder.tokenizer, folder.checkpoints, folder.model):
        if path.exists() and not folder.exists():
            raise RunError(f"{folder.path} is not a run, and a run would overwrite {path}; set another run.dir.")
    folder.path.mkdir(parents=True, exist_ok=True)
    try:
        if not held.enter_context(locked(folder.lock, wait=False)):
            print(f"Warning: {folder.path} is on a file system without locks, so start only one job on it at a time.")
    except BlockingIOError:
        raise RunError(f"Another process is training in {folder.path}; stop it, or set another run.dir.") from None
    if not folder.exists():
        _check_file_system(folder.path)
        folder.write_identity()
    if not folder.read_identity().get("id"):
        raise RunError(f"{folder.identity} is damaged or not ours; restore it, or set another run.dir.")


def _check_file_system(path: Path) -> None:
    """A mounted bucket may lack what only the first checkpoint would need."""

    def append_twice(folder: Path) -> None:
        folder.mkdir()
        for _ in range(2):
            with (folder / "file").open("a") as file:
                file.write("a")

    try:
        remove(probe := path / ".probe")
        fill_atomically(probe, append_twice)
        remove(probe)
    except OSError as error:
        raise RunError(
            f"{path} cannot hold a run, which appends to files and renames folders ({one_line(error)}); "
            f"set run.dir to a folder on a disk with free space."
        ) from error


def _create(config: Config, folder: RunFolder) -> Run:
    # An attempt that failed before its first step leaves nothing that the next must match.
    for path in (folder.data, folder.tokenizer, folder.trunk):
        remove(path)
    identity = {key: value for key, value in folder.read_identity().items() if key not in ("trunk", "first_steps")}
    identity["code"] = current_code()
    if config.train.branch_from is not None:
        identity |= _begin_branch(config, folder)
    folder.write_settings(config.as_dict())
    write_atomically(folder.identity, json.dumps(identity) + "\n")
    return Run(config, folder, identity.get("first_steps", config.train.steps))


def _begin_branch(config: Config, folder: RunFolder) -> dict[str, Any]:
    """Returns the facts for its run.json."""
    parent, trunk = read_trunk(str(config.train.branch_from))
    stored = stored_settings(parent)
    check_branch(config, stored, trunk)
    rows = (row for row in parent.read_metrics(with_trunk=True) if row["step"] <= trunk.step)
    write_atomically(folder.trunk, "".join(f"{json.dumps(row)}\n" for row in rows))
    first_steps = parent.read_identity().get("first_steps", stored["train.steps"])  # which a set point keeps
    return {"trunk": trunk._asdict()} | ({"first_steps": first_steps} if stored["sparsity.target"] else {})


def _check_resume(config: Config, folder: RunFolder) -> Run:
    if not isinstance(folder.read_settings().get("train.steps"), int):
        raise RunError(f"{folder.config} is damaged; restore it, or set another run.dir.")
    identity, stored = folder.read_identity(), stored_settings(folder)
    done = max((row.get("step", 0) for row in folder.read_metrics()), default=0) if folder.model.exists() else 0
    if 0 < done < stored["train.steps"]:
        raise RunError(
            f"{folder.path} stopped after step {done}, so {folder.model} is not its final model; move that away."
        )
    changes = changed_settings(stored, config.as_dict())
    allowed = LENGTH_KEYS if may_change_length(config.train, folder, stored) else ()
    stages = changes.pop("data.stages", None)
    why_other_data = _accept_moved_data(changes, config.data, folder)
    if refused := [
        f"{key} was {json.dumps(before)} and is now {json.dumps(after)}"
        for key, (before, after) in changes.items()
        if key not in allowed
    ]:
        raise RunError(
            f"{folder.path} holds a run with other settings: {'; '.join(refused + why_other_data)}. "
            f"Restore them to resume, or set another run.dir."
        )
    first_steps = identity.get("first_steps", stored["train.steps"])
    extension = plan_extension(config, folder, stored, first_steps) if changes else None
    run = Run(config, folder, first_steps, folder.model.exists() and not extension, extension)
    if not run.is_finished and (then := identity.get("code")) and then["digest"] != (now := current_code())["digest"]:
        print(f"Warning: this run began on other code ({describe_code(then)}) than this ({describe_code(now)}).")
    if stages:
        _check_stages_lie_ahead(run, replace(config.data, stages=stages[0]))
    return run


def _accept_moved_data(changes: dict[str, tuple[Any, Any]], data: DataConfig, folder: RunFolder) -> list[str]:
    """Takes out of `changes` the paths that lead to the same content. If other paths do not, it says why."""

    def without_paths(mix: Any) -> Any:
        return mix and [{key: key.endswith("files") or value for key, value in source.items()} for source in mix]

    moved = [key for key in ("data.files", "data.validation_files") if all(changes.get(key, [None]))]
    if "data.mix" in changes and without_paths(changes["data.mix"][0]) == without_paths(changes["data.mix"][1]):
        moved.append("data.mix")
    try:
        if moved:
            load_manifest(folder.data, data, ignoring=["tokenizer"]).find_files(data)
        if all(changes.get("data.tokenizer", [None])) and (folder.data / TOKENIZER).exists():
            is_same = fetch_tokenizer(str(data.tokenizer))[0].to_str() == (folder.data / TOKENIZER).read_text("utf-8")
            moved += ["data.tokenizer"] * is_same
    except DataError as error:
        return [error.cause.rstrip(".")]
    for key in moved:
        del changes[key]
    return []


def _check_stages_lie_ahead(run: Run, before: DataConfig) -> None:
    now, saved = run.config.data, [step for step in run.folder.saved_steps() if step <= run.resumable_up_to]
    done = run.config.train.steps if run.is_finished else max(saved, default=0)
    for step in sorted({*before.stage_starts(), *now.stage_starts()}):
        if step <= done and before.shares(step) != now.shares(step):
            raise RunError(
                f"{run.folder.path} has trained up to step {done}, and data.stages now changes the weights of step "
                f"{step}; keep the stages up to step {done} as they were ({json.dumps(before.stages)}), or set "
                f"another run.dir."
            )
