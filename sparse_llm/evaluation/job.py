"""One job of `sparse-llm evaluate`: find the model, score it, and save the results beside any earlier ones."""

import os
import re
from functools import partial
from pathlib import Path

import torch

from sparse_llm import loading
from sparse_llm.distributed.downloads import download_once
from sparse_llm.distributed.failures import shared_failures
from sparse_llm.distributed.launch import join
from sparse_llm.distributed.world import World
from sparse_llm.errors import RunError
from sparse_llm.evaluation.config import HELDOUT, JobConfig
from sparse_llm.evaluation.heldout import write_questions
from sparse_llm.evaluation.results import format_results
from sparse_llm.storage.card import add_scores
from sparse_llm.storage.location import Location, locate
from sparse_llm.storage.result_files import save_results

_TIMEOUT_MINUTES = 10  # for the ranks to meet; afterwards they talk over the patient host group


def evaluate(config: JobConfig) -> None:
    if config.weights and config.device == "cuda":
        raise RunError(f"weights={config.weights} runs only on a CPU, not on a GPU; use device=cpu, or leave it out.")
    world = _join("cpu" if config.weights else config.device)
    with shared_failures(world):
        _evaluate(config, world)


def _evaluate(config: JobConfig, world: World) -> None:
    assert config.checkpoint is not None
    name = config.checkpoint
    found = world.run_on_rank0(lambda: locate(name))  # once, as a live run may save again meanwhile
    output = world.run_on_rank0(lambda: _output_path(config, found))
    if HELDOUT in config.eval.names and found.run is None:
        raise RunError(f"The task heldout is made from a run's own text, and {name} is no run; name another task.")
    source = found.weights if found.run else name
    # A node with a cache of its own does not have what rank 0 downloaded.
    path = found.weights
    if not all(world.gather(path.exists())):
        path = download_once(world, lambda: (found if world.rank == 0 else locate(name)).weights)
    dtype = {"auto": None, "fp32": torch.float32, "bf16": torch.bfloat16}[config.dtype]
    tokenizer = world.together(lambda: loading.load_tokenizer(path))
    load = partial(loading.load, device=world.device, dtype=dtype, weights=config.weights)
    model = world.together(lambda: load(path, config.kernels.backend))
    world.say(f"Evaluating {source}")
    from sparse_llm.evaluation.harness import evaluate_model

    questions = None
    if (run := found.run) and HELDOUT in config.eval.names:
        questions = world.run_on_rank0(lambda: write_questions(run))
    results = evaluate_model(model, tokenizer, config.eval, heldout=questions, group=world.host_group)
    world.say(format_results(results))
    results["checkpoint"] = str(source)
    world.say(world.run_on_rank0(lambda: save_results(results, output, insist=config.output is not None)))
    if run and output == run.scores:
        world.run_on_rank0(lambda: add_scores(run))


def _join(device: str) -> World:
    try:
        return join(device, _TIMEOUT_MINUTES)
    except RunError as error:
        raise RunError(str(error).replace("train.device", "device")) from error


def _output_path(config: JobConfig, found: Location) -> Path:
    if config.output is not None:
        path = Path(config.output).expanduser()
    elif found.run is not None:
        path = found.run.scores_of(found.weights) if found.is_checkpoint else found.run.scores
        # Under a name of their own, or a report would take them for the model's.
        path = path.with_stem(f"{path.stem}-{config.weights}") if config.weights else path
    else:
        name = re.sub(r"[^\w.]+", "-", Path(os.path.abspath(str(config.checkpoint))).name)
        path = Path(f"eval-{name}.json")
    if path.is_dir():
        raise RunError(f"output={path} is a folder; name a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise RunError(f"Cannot write in {path.parent}; set output to a file elsewhere.")
    return path
