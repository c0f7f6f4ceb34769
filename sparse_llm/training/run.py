"""A run from end to end: claim its folder, begin or resume, train, export, evaluate."""

import contextlib
import gc
import re
import sys
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from sparse_llm.data.tokenizer import write_tokenizer
from sparse_llm.durable import fill_atomically
from sparse_llm.storage.card import write_card
from sparse_llm.storage.huggingface import write_model
from sparse_llm.storage.location import Location
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.checkpoints import Checkpoints
from sparse_llm.training.claim import claim
from sparse_llm.training.config import Config
from sparse_llm.training.errors import RankFailure, Stopped
from sparse_llm.training.final_eval import evaluate_run
from sparse_llm.training.inherit import inherit
from sparse_llm.training.init_from import Origin
from sparse_llm.training.logs import summary
from sparse_llm.training.logs.log import Log
from sparse_llm.training.loop import Loop
from sparse_llm.training.parallel import whole
from sparse_llm.training.signals import StopRequest
from sparse_llm.training.start import RunState, begin, resume
from sparse_llm.training.world import World, join

# gloo reports a dead or silent peer as a plain RuntimeError.
_LOST_RANK = re.compile(r"Connection (closed|reset) by peer|Broken pipe|Timed out waiting|NCCL (error|communicator)")


def train(config: Config, given: Collection[str]) -> None:
    """Every rank calls this, with a config that has passed `check`, and the keys that the user has `given`."""
    world = join(config.train.device, config.train.timeout_minutes, config.train.expect_gpu)
    folder = RunFolder(config.folder)
    held = contextlib.ExitStack()
    try:
        config, origin = world.run_on_rank0(partial(inherit, config, given))
        run_id, claimed = world.run_on_rank0(partial(claim, folder, config, held))
        config = replace(config, sparsity=claimed.sparsity)
        if world.run_on_rank0(folder.model.exists):
            world.say(f"{folder.path} has already finished. To train anew, set another run.dir.")
        else:
            _release_memory(world)
            _train(config, folder, run_id, world, origin)
            _release_memory(world)
        evaluate_run(config, folder, world)
        world.run_on_rank0(lambda: world.say(summary.closing(folder)))
    except torch.OutOfMemoryError as error:
        raise RankFailure(
            f"{world.device} is out of memory. Lower train.micro_batch_size, or set "
            f"train.activation_checkpointing=true or parallel=fsdp; the run resumes with any of them."
        ) from error
    except RuntimeError as error:
        if world.size > 1 and (match := _LOST_RANK.search(str(error))):
            raise RankFailure(
                f"Rank {world.rank} lost another rank ({match[0]}), whose own log has the cause. "
                f"Run the same command to resume from the last checkpoint."
            ) from error
        raise
    finally:
        held.close()


def _release_memory(world: World) -> None:
    """The model of a sweep's last job, or the one just trained, lives on in reference cycles and compiled code."""
    if "torch._dynamo" in sys.modules:
        torch.compiler.reset()
    gc.collect()
    if world.device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(world.device)


def _train(config: Config, folder: RunFolder, run_id: str, world: World, origin: Origin | None) -> None:
    spared = config.train.stable_steps if config.train.schedule == "wsd" else None
    with contextlib.closing(Checkpoints(folder, config.checkpoint.keep, world, spared)) as checkpoints:
        checkpoint = checkpoints.newest_whole()
        state = resume(config, folder, world, checkpoint) if checkpoint else begin(config, folder, world, origin)
        if state.corpus.is_mixed:
            world.say(summary.mixture(config, state.corpus))
        state.learner.compile_ahead()
        world.run_on_rank0(lambda: state.learner.setup.save(folder))
        world.say(summary.opening(state.learner, folder))
        with StopRequest() as stop:
            with Log(config, folder, run_id, state.step, world) as log:
                Loop(state, checkpoints, log, stop).run()
            _export(state, folder, world)
            if signal := max(world.gather(stop.signal)):  # too late for this run, but a sweep must not go on
                raise Stopped(signal, state.step)


def _export(state: RunState, folder: RunFolder, world: World) -> None:
    model, weights = state.learner.model, {}
    for name, parameter in model.named_parameters():
        weight = whole(parameter.detach())
        if world.rank == 0:
            weights[name] = weight.cpu()

    def write(path: Path) -> None:
        write_model(path, model.config, weights, state.context, state.metadata)
        write_tokenizer(state.corpus.tokenizer, path)
        write_card(path, Location(folder.model, folder), model.config)

    world.run_on_rank0(lambda: fill_atomically(folder.model, write))
