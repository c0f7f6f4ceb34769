"""Runs lm-eval on a model, and leaves the model and the process as they were."""

import contextlib
import copy
import logging
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lm_eval
import torch
import torch.distributed as dist
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from sparse_llm import __version__
from sparse_llm.distributed.downloads import download_once
from sparse_llm.distributed.world import World
from sparse_llm.errors import SparseLlmError
from sparse_llm.evaluation.config import EvalConfig, EvalError
from sparse_llm.evaluation.console import quietly
from sparse_llm.evaluation.results import FORMAT_VERSION, summarise_scores
from sparse_llm.evaluation.scorer import Scorer
from sparse_llm.evaluation.tasks import build_tasks
from sparse_llm.loading import load, load_tokenizer
from sparse_llm.ops.gpu import without_cudnn_attention
from sparse_llm.seeding import seeded
from sparse_llm.storage.pretrained import choose_device
from sparse_llm.swap.quantized.quantized_modules import QuantizedEmbedding
from sparse_llm.swap.sparse_mlp import sparse_mlps

_SEED = 1234  # lm-eval's own for numpy and torch; for `random` it is 0
_BOOTSTRAP_ROUNDS = 100_000


def evaluate_folder(
    folder: Path,
    config: EvalConfig,
    *,
    backend: str = "auto",
    device: torch.device | None = None,
    dtype: torch.dtype | None = None,
    heldout: Path | None = None,
    group: dist.ProcessGroup | None = None,
) -> dict[str, Any]:
    """`evaluate_model` for a folder in transformers format, which every rank loads."""

    def work() -> dict[str, Any]:
        model = load(folder, backend, device=device, dtype=dtype)
        return evaluate_model(model, load_tokenizer(folder), config, heldout=heldout, group=group)

    with _own_random_state(choose_device(device)):
        return _world(group).together(work)


def evaluate_model(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    config: EvalConfig,
    *,
    heldout: Path | None = None,
    group: dist.ProcessGroup | None = None,
    with_samples: bool = False,
) -> dict[str, Any]:
    """The contents of eval.json. All ranks of `group`, or of the default group if there is one, call this together.

    Each gets the same results, or the same `EvalError`. `heldout` is the file that `write_heldout` wrote.
    `with_samples` adds lm-eval's record of every example, under "samples".
    """
    if not config.names:
        raise EvalError("eval.tasks is empty; name at least one task.")
    if isinstance(model, torch.nn.parallel.DistributedDataParallel):  # lm-eval refuses the wrapper
        model = model.module
    world, notes = _world(group), set[str]()

    def work() -> dict[str, Any]:
        tasks = download_once(world, lambda: build_tasks(config, heldout))
        scorer = Scorer(model, copy.deepcopy(tokenizer), config, world)  # it sets a padding token
        rounds = _BOOTSTRAP_ROUNDS if world.rank == 0 else 0
        # Not `simple_evaluate`, which reseeds every GPU, asks the hub and returns None off a node's first rank.
        raw = lm_eval.evaluate(scorer, tasks, limit=config.limit, bootstrap_iters=rounds, log_samples=with_samples)
        counts = world.gather([scorer.tokens, scorer.truncated, *scorer.nonzeros.tolist()])
        notes.update(*world.gather(scorer.notes))
        tokens, truncated, *nonzeros = (sum(column) for column in zip(*counts, strict=True))
        return {
            "format_version": FORMAT_VERSION,
            **summarise_scores(raw),
            **_sparsity(model, [count / tokens for count in nonzeros]),
            "tokens": tokens,
            "truncated_requests": truncated,
            "settings": _settings(model, config),
            **({"samples": raw["samples"]} if with_samples else {}),
        }

    with _own_random_state(model.device), _restored(model), quietly(world.rank), without_cudnn_attention():
        results = world.together(work)
    for note in sorted(notes) if world.rank == 0 else ():
        logging.getLogger(__name__).warning("Warning: %s", note)
    return world.run_on_rank0(lambda: results)  # only rank 0 has the standard errors


def _world(group: dist.ProcessGroup | None) -> World:
    rank, size = (dist.get_rank(group), dist.get_world_size(group)) if dist.is_initialized() else (0, 1)
    return World(rank, size, torch.device("cpu"), group, explain=_as_eval_error)


def _as_eval_error(error: Exception) -> EvalError:
    if isinstance(error, SparseLlmError):
        return EvalError(str(error))
    if isinstance(error, torch.OutOfMemoryError):
        return EvalError("The GPU is out of memory; lower eval.batch_size.")
    cause = f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')}"
    return EvalError(f"lm-eval failed ({cause}); check the task's data, or leave it out of eval.tasks.")


def _sparsity(model: PreTrainedModel, by_layer: list[float]) -> dict[str, Any]:
    if not by_layer:
        return dict.fromkeys(("nonzeros", "active_fraction", "layer_nonzeros"))
    neurons = sum(mlp.neurons for mlp in sparse_mlps(model))
    total = sum(by_layer)
    return {"nonzeros": total / len(by_layer), "active_fraction": total / neurons, "layer_nonzeros": by_layer}


def _settings(model: PreTrainedModel, config: EvalConfig) -> dict[str, Any]:
    embedding = model.get_input_embeddings()
    return {
        **config.identity(),
        "batch_size": config.batch_size,
        "backend": next((mlp.run.backend for mlp in sparse_mlps(model) if not mlp.why_plain(False)), "dense"),
        "device": model.device.type,
        "dtype": str(model.dtype).removeprefix("torch."),
        **({"weights": f"int{embedding.bits}"} if isinstance(embedding, QuantizedEmbedding) else {}),
        "sparse_llm": __version__,
        "lm_eval": lm_eval.__version__,
    }


@contextlib.contextmanager
def _own_random_state(device: torch.device) -> Iterator[None]:
    """Seeds the generators as the lm_eval command does, and afterwards puts the caller's states back."""
    with seeded(_SEED, device):
        random.seed(0)
        yield


@contextlib.contextmanager
def _restored(model: PreTrainedModel) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    # `run` remembers recent counts, which choose the path of later calls.
    swapped = [(mlp, mlp.observer, copy.copy(mlp.run)) for mlp in sparse_mlps(model)]
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training
        for mlp, observer, run in swapped:
            mlp.observer, mlp.run = observer, run
