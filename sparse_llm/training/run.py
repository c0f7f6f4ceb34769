"""A run from end to end: open its folder, initialise or resume, train, export and evaluate."""

import contextlib
import gc
import sys
from dataclasses import replace
from pathlib import Path

import torch

from sparse_llm.config.schema import Config
from sparse_llm.distributed.failures import shared_failures
from sparse_llm.distributed.launch import join
from sparse_llm.distributed.world import World, explain_error
from sparse_llm.errors import RankFailure, SparseLlmError, Stopped
from sparse_llm.training.callback import OnStep
from sparse_llm.training.checkpoints import Checkpoints
from sparse_llm.training.logs import summary
from sparse_llm.training.logs.log import Log
from sparse_llm.training.logs.metrics import Row
from sparse_llm.training.logs.wandb_log import WandbLog
from sparse_llm.training.loop import Loop
from sparse_llm.training.results import evaluate_run, export_model
from sparse_llm.training.run_dir import Run, open_run
from sparse_llm.training.signals import StopRequest
from sparse_llm.training.start import initialize, resume

_OUT_OF_MEMORY = (
    "The device is out of memory. Lower train.micro_batch_size, or set train.activation_checkpointing=true or "
    "parallel=fsdp; the run resumes with any of them."
)


def run(config: Config, on_step: OnStep | None) -> tuple[Path, list[Row]]:
    """Every rank calls this, with a config that has passed `check`."""
    world = replace(join(config.train.device, config.train.timeout_minutes, config.train.expect_gpu), explain=_explain)
    with shared_failures(world):
        try:
            return _run(config, world, on_step)
        except torch.OutOfMemoryError as error:
            raise RankFailure(_OUT_OF_MEMORY) from error


def _run(config: Config, world: World, on_step: OnStep | None) -> tuple[Path, list[Row]]:
    with open_run(config, world) as opened, WandbLog(opened.config, opened.folder) as wandb:
        folder = opened.folder
        if opened.is_finished:
            world.run_on_rank0(opened.commit)
            world.say(f"{folder.path} has already finished. To train again, set another run.dir.")
        else:
            _release_memory(world)
            _train(opened, world, wandb, on_step)
            _release_memory(world)
        scores, are_new = evaluate_run(opened.config, folder, world)
        world.run_on_rank0(lambda: wandb.write_scores(scores, are_new))
        world.run_on_rank0(lambda: world.say(summary.closing(folder)))
        return folder.path, world.run_on_rank0(folder.read_metrics)


def _train(run: Run, world: World, wandb: WandbLog, on_step: OnStep | None) -> None:
    config, folder = run.config, run.folder
    before_decay = config.train.stable_steps if config.train.schedule == "wsd" else None
    with contextlib.closing(Checkpoints(folder, config.checkpoint, world, before_decay)) as checkpoints:
        checkpoint = checkpoints.newest_intact(run.resumable_up_to)
        state = resume(run, world, checkpoint) if checkpoint else initialize(run, world)
        state.learner.compile_ahead()
        with StopRequest() as stop:
            with state.open_batches() as batches:
                # Every check has passed. Until here, a run that had begun is as it was.
                world.run_on_rank0(checkpoints.set_aside_damaged)
                world.run_on_rank0(run.commit)
                world.run_on_rank0(lambda: state.learner.runtime.save(folder))
                parameters = sum(weight.numel() for weight in state.learner.model.parameters())
                world.run_on_rank0(lambda: folder.add_to_identity(parameters=parameters))
                world.say(summary.opening(state.learner, state.corpus, folder))
                with Log(config, folder, wandb, state.step, world) as log:
                    if state.step and not checkpoint:  # so that a branch outlives its parent's checkpoint
                        checkpoints.save(state.step, *state.checkpoint())
                    Loop(state, batches, checkpoints, log, stop, on_step).run()
            export_model(state, folder, world)
            if signal := max(world.gather(stop.signal)):  # too late for this run, but a sweep must not go on
                raise Stopped(signal, state.step)


def _explain(error: Exception) -> SparseLlmError | None:
    return RankFailure(_OUT_OF_MEMORY) if isinstance(error, torch.OutOfMemoryError) else explain_error(error)


def _release_memory(world: World) -> None:
    """The model of a sweep's last job, or the one just trained, lives on in reference cycles and compiled code."""
    if "torch._dynamo" in sys.modules:
        torch.compiler.reset()
    gc.collect()
    if world.device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(world.device)
