"""A run's checkpoints: written in the background, published by rename, verified before use, and pruned."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.tensor import DTensor

from sparse_llm.config.schema import CheckpointConfig
from sparse_llm.distributed.world import World
from sparse_llm.durable import remove, sync
from sparse_llm.errors import RunError
from sparse_llm.storage.checkpoint_format import checksums, find_damage, root_cause, seal
from sparse_llm.storage.run_folder import RunFolder


class Checkpoints:
    def __init__(self, run: RunFolder, config: CheckpointConfig, world: World, spared_step: int | None = None) -> None:
        self.spared_step = spared_step  # never removed, since an extended run would resume from it
        self.run, self.root, self.config, self.world = run, run.checkpoints, config, world
        self._scratch = self.root / ".partial"  # whatever is here is unfinished, or on its way out
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="checkpoint")
        self._writing: Future[None] | None = None
        self._damaged: dict[Path, str] = {}

    def newest_intact(self, up_to: int) -> Path | None:
        """The checkpoint to resume from. Newer, damaged ones are noted for `set_aside_damaged`."""
        steps = [step for step in self.world.run_on_rank0(self.run.saved_steps) if step <= up_to]
        for folder in map(self.run.checkpoint, reversed(steps)):
            if not (damage := self._find_damage(folder)):
                return folder
            self._damaged[folder] = damage
        if self._damaged:
            causes = "; ".join(f"{folder.name}: {damage}" for folder, damage in self._damaged.items())
            raise RunError(f"Every checkpoint in {self.root} is damaged ({causes}). Restore one, or set a new run.dir.")
        return None

    def _find_damage(self, folder: Path) -> str | None:
        world = self.world
        found = world.together(lambda: find_damage(folder, world.rank, world.size))
        return next(filter(None, world.gather(found)), None)

    def set_aside_damaged(self) -> None:
        for folder, damage in self._damaged.items():
            kept = folder.rename(f"{folder}.damaged-{os.urandom(4).hex()}")
            self.world.say(f"Checkpoint {folder} is damaged: {damage}. It is now {kept.name}; using the one before.")

    def save(self, step: int, tensors: dict[str, Tensor], state: dict[str, Any], is_optional: bool = False) -> None:
        """Returns as soon as the tensors are copied to host memory. If it `is_optional`, a failure only warns."""
        self.wait()
        # Of the tensors that all ranks hold, each is copied and written by one rank.
        mine = {
            name: tensor
            for index, (name, tensor) in enumerate(tensors.items())
            if isinstance(tensor, DTensor) or index % self.world.size == self.world.rank
        }
        writer = dcp.FileSystemWriter(self._scratch)
        self._writing = self._thread.submit(self._write, step, writer, writer.stage(mine), state, is_optional)

    def _write(
        self, step: int, writer: dcp.FileSystemWriter, tensors: dict[str, Any], state: dict[str, Any], is_optional: bool
    ) -> None:
        world, group = self.world, self.world.checkpoint_group
        try:
            world.run_on_rank0(self._clear_scratch, group)
            dcp.save(tensors, storage_writer=writer, process_group=group, no_dist=world.size == 1)
            mine = world.together(lambda: checksums(self._scratch.glob(f"__{world.rank}_*.distcp")), group)
            sums = {name: digest for part in world.gather(mine, group) for name, digest in part.items()}
            world.run_on_rank0(lambda: self._publish(step, state, sums), group)
        except dcp.CheckpointException as error:  # not an Exception
            if is_optional:
                cause = f"Cannot save step {step}, the last before the decay: {root_cause(error)}"
                return world.say(f"Warning: {cause}. Training goes on, but an extension would have to go further back.")
            raise RunError(
                f"Cannot save step {step} in {self.root}: {root_cause(error)}. Earlier checkpoints are intact; "
                f"free some space and run the same command again."
            ) from error
        finally:
            if world.rank == 0:
                self._clear_scratch()

    def _publish(self, step: int, state: dict[str, Any], sums: dict[str, str]) -> None:
        seal(self._scratch, state, sums)
        kept, place, replaced = self._kept_for_good(step), self.run.checkpoint(step), self.root / ".replaced"
        remove(replaced)
        if place.exists():  # saved before the scoring, and again after the callback
            place.rename(replaced)
        self._scratch.rename(place)
        sync(self.root)
        remove(replaced)
        # After a skipped step these weights may be the cause, and must not push the last good ones out.
        keep, (_, skipped_in_a_row) = self.config.keep, state.get("skipped", (0, 0))
        for folder in self.run.saved_checkpoints()[:-keep] if keep and not skipped_in_a_row else []:
            if self.run.step_of(folder) not in (*kept, self.spared_step):
                folder.rename(self._scratch)  # so that a kill leaves no half-deleted checkpoint under a good name
                self._clear_scratch()

    def _kept_for_good(self, step: int) -> set[int]:
        """They are noted in run.json, so that no later command removes them."""
        kept = set(self.run.read_identity().get("kept_steps", ()))
        kept |= {
            saved
            for saved in (*self.run.saved_steps(), step)
            if self.config.is_milestone(saved) or not self.config.keep
        }
        if kept:
            self.run.add_to_identity(kept_steps=sorted(kept))
        return kept

    def _clear_scratch(self) -> None:
        remove(self._scratch)

    def failed(self) -> bool:
        return self._writing is not None and self._writing.done() and self._writing.exception() is not None

    def wait(self) -> None:
        """Waits for the save in progress, and raises its failure."""
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()

    def close(self) -> None:
        self._thread.shutdown()
