"""What a run ends with: the exported model, and its scores. A failed evaluation loses nothing."""

import json
import shlex
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from sparse_llm.config.schema import Config
from sparse_llm.distributed.world import World
from sparse_llm.durable import fill_atomically, remove
from sparse_llm.errors import LostRank, RunError, one_line
from sparse_llm.evaluation import heldout
from sparse_llm.evaluation.config import HELDOUT, EvalConfig, EvalError
from sparse_llm.evaluation.results import NOT_METRICS, format_results, settings_of
from sparse_llm.storage.card import add_scores, write_card
from sparse_llm.storage.export import warn_if_read_differently
from sparse_llm.storage.huggingface import write_model, write_tokenizer
from sparse_llm.storage.location import Location
from sparse_llm.storage.result_files import save_results
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.logs.metrics import Row
from sparse_llm.training.runtime import DTYPES, resolve_dtype
from sparse_llm.training.signals import StopRequest
from sparse_llm.training.start import RunState
from sparse_llm.training.step.parallel import whole


def export_model(state: RunState, folder: RunFolder, world: World) -> None:
    _export(state, folder, folder.model, world)


def _export(state: RunState, folder: RunFolder, path: Path, world: World) -> None:
    model, weights, identity = state.learner.model, {}, state.identify()
    if identity.why_edited and not state.learner.runtime.why_edited:
        world.say(f"Warning: the model is exported as an edited one, since at its real size {identity.why_edited}.")
    for name, tensor in model.named_parameters() if identity.why_edited else model.state_dict().items():
        weight = whole(tensor.detach())
        if world.rank == 0:
            weights[name] = weight.cpu()

    def write(partial_path: Path) -> None:
        write_model(partial_path, model.config, weights, state.context, state.metadata, identity)
        write_tokenizer(state.corpus.tokenizer, partial_path)
        if path == folder.model:
            write_card(partial_path, Location(folder.model, folder), model.config, bool(identity.why_edited))
            warn_if_read_differently(partial_path, state.corpus.tokenizer)

    world.run_on_rank0(lambda: fill_atomically(path, write))


def score_during_training(state: RunState, folder: RunFolder, stop: StopRequest) -> Row:
    """Scores an exported copy, so the run is not touched, and goes on if the scoring fails. All ranks call it."""
    config, world = state.learner.config, state.learner.world
    try:
        if any(world.gather(stop.signal)):
            return {}
        if not (wanted := world.run_on_rank0(lambda: _possible_tasks(config, folder, world))).names:
            return {}
        world.run_on_rank0(lambda: remove(folder.scored_copy))  # that of a run killed while it was scored
        _export(state, folder, folder.scored_copy, world)
        score = partial(_score, folder.scored_copy, wanted, config, folder, world)
        results = world.together(lambda: stop.interrupting(score))
    except Exception as error:
        if isinstance(error, LostRank) or (world.size > 1 and not getattr(error, "known_to_all", False)):
            raise  # the ranks are out of step
        going_on = "" if stop.signal else ", and training goes on"
        world.say(f"Warning: step {state.step} has no task scores{going_on}. {one_line(error)}.")
        return {}
    finally:
        if world.rank == 0:
            remove(folder.scored_copy)
    return _as_row(results)


def _as_row(results: dict[str, Any]) -> Row:
    scores = ((task, metric, value) for task, row in results["tasks"].items() for metric, value in row.items())
    mean = {"eval/mean_acc": results["mean_acc"]} if len(results["tasks"]) > 1 else {}
    return {f"eval/{task}/{metric}": value for task, metric, value in scores if metric not in NOT_METRICS} | mean


def _score(model: Path, tasks: EvalConfig, config: Config, folder: RunFolder, world: World) -> dict[str, Any]:
    from sparse_llm.evaluation.harness import evaluate_folder

    return evaluate_folder(
        model,
        tasks,
        backend=config.kernels.backend,
        device=world.device,
        dtype=DTYPES[resolve_dtype(config, world)],
        heldout=folder.questions,
        group=world.host_group,
    )


def evaluate_run(config: Config, folder: RunFolder, world: World) -> tuple[Row, bool]:
    """The final model's scores on `eval.tasks`, and whether they had to be computed. All ranks call it."""
    wanted = world.run_on_rank0(lambda: _possible_tasks(config, folder, world))
    if not wanted.names:
        return {}, False
    dtype = str(DTYPES[resolve_dtype(config, world)]).removeprefix("torch.")
    if (stored := world.run_on_rank0(lambda: _stored_scores(folder, wanted.identity() | {"dtype": dtype}))) is not None:
        return stored, False
    world.say(f"The model is saved. Evaluating it on {', '.join(wanted.names)}.")
    try:
        results = _score(folder.model, wanted, config, folder, world)
        world.say(format_results(results))
        results["checkpoint"] = str(folder.model)
        world.say(world.run_on_rank0(lambda: save_results(results, folder.scores)))
        world.run_on_rank0(lambda: add_scores(folder))
        return _as_row(results), True
    except (EvalError, RunError) as error:
        raise type(error)(
            f"Training finished and {folder.model} is saved, but the evaluation failed: {error} "
            f"To repeat it: {_command(wanted, folder)}"
        ) from error


def _possible_tasks(config: Config, folder: RunFolder, world: World) -> EvalConfig:
    """`heldout` is the small recipes' default, so a few pages of text must not make their runs fail."""
    try:
        if HELDOUT in config.eval.names:
            heldout.write_questions(folder)
    except heldout.TooLittleText as reason:
        world.say(f"Skipping a task. {reason}")
        return replace(config.eval, tasks=[name for name in config.eval.names if name != HELDOUT])
    return config.eval


def _stored_scores(folder: RunFolder, wanted: dict[str, Any]) -> Row | None:
    for path in folder.final_scores():
        try:
            results = json.loads(path.read_bytes())
            if wanted.items() <= settings_of(results).items():
                return _as_row(results)
        except (ValueError, KeyError, TypeError, AttributeError):  # not results; they are left alone
            continue
    return None


def _command(config: EvalConfig, folder: RunFolder) -> str:
    usual = asdict(EvalConfig())
    changed = {key: value for key, value in asdict(config).items() if value != usual.get(key, value)}
    changed["tasks"] = config.names
    settings = {"checkpoint": str(folder.path)} | {f"eval.{key}": value for key, value in changed.items()}
    overrides = (f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in settings.items())
    return shlex.join(["sparse-llm", "evaluate", *overrides])
