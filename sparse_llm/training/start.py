"""Brings a run to the step where it goes on: from its checkpoint, from `train.init_from`, or from nothing."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from sparse_llm.data.corpus import Corpus, open_corpus
from sparse_llm.data.preparation import prepare
from sparse_llm.data.tokenizer import write_tokenizer
from sparse_llm.durable import fill_atomically
from sparse_llm.model.config import ModelConfig
from sparse_llm.storage.checkpoint_format import load_tensors, read_state
from sparse_llm.storage.huggingface import SourceMetadata
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.training.config import Config
from sparse_llm.training.errors import RunError
from sparse_llm.training.extend import first_steps
from sparse_llm.training.fit import fitted_mlps, fitting_rows
from sparse_llm.training.inherit import describe_changes
from sparse_llm.training.init_from import Origin, find_origin
from sparse_llm.training.learner import Learner
from sparse_llm.training.memory import check_memory
from sparse_llm.training.parallel import fill_weights
from sparse_llm.training.setup import Setup, agree, read_setup
from sparse_llm.training.world import World


@dataclass
class RunState:
    """All that the next step depends on, besides the config and the tensors."""

    learner: Learner
    corpus: Corpus
    tokenizer: str | None  # `data.tokenizer`, or the one that came with `train.init_from`
    context: int  # of the export: `train.seq_len`, or the longer one that came with `train.init_from`
    metadata: SourceMetadata
    step: int = 0
    position: dict[str, Any] | None = None  # in the data
    skipped: int = 0  # steps that were not finite
    skipped_in_a_row: int = 0

    def to_json(self) -> dict[str, Any]:
        """The checkpoint's state.json. All ranks call it."""
        positions = self.learner.world.gather(self.position or {})
        return {
            "step": self.step,
            "model": asdict(self.learner.model.config),
            "tokenizer": self.tokenizer,
            "context": self.context,
            "heritage": asdict(self.metadata),
            "data": {key: value for position in positions for key, value in position.items()},
            "skipped": [self.skipped, self.skipped_in_a_row],
            "kernels": self.learner.planner.state_dict(),
            "controller": self.learner.l1.state_dict(),
        }


def resume(config: Config, folder: RunFolder, world: World, checkpoint: Path) -> RunState:
    saved = world.together(lambda: read_state(checkpoint))
    corpus = _open_data(config, saved["tokenizer"], folder, world)
    skipped, in_a_row = saved.get("skipped", (0, 0))
    before = world.run_on_rank0(lambda: read_setup(folder))
    learner = _learner(config, ModelConfig(**saved["model"]), folder, world, corpus, before, saved["step"] - skipped)
    world.together(lambda: load_tensors(checkpoint, learner.optimizer.tensors()))
    learner.planner.load_state_dict(saved["kernels"])
    learner.l1.load_state_dict(saved["controller"])
    world.say(f"Resuming from {checkpoint}")
    # Checkpoints without a context are those of the release that rounded part of the penalty away.
    if "context" not in saved and learner.dtype == torch.bfloat16 and config.sparsity.l1:
        world.say(
            "This run began when bf16 lost up to half of the L1 gradient. It now gets all of it, so expect fewer "
            "active neurons from here on."
        )
    context = saved.get("context", config.train.seq_len)
    metadata = SourceMetadata(**saved.get("heritage", {})).with_tokens(corpus.tokenizer)
    progress = (saved["step"], saved["data"], skipped, in_a_row)
    return RunState(learner, corpus, saved["tokenizer"], context, metadata, *progress)


def begin(config: Config, folder: RunFolder, world: World, origin: Origin | None) -> RunState:
    """`origin` is that of `train.init_from`, if it has been opened."""
    if (name := config.train.init_from) is not None:
        origin = origin or world.run_on_rank0(lambda: find_origin(name))
        if origin.tokenizer is None and config.data.tokenizer is None:
            raise RunError("train.init_from has no tokenizer; name that of its weights with data.tokenizer.")
    tokenizer = config.data.tokenizer or (str(origin.tokenizer) if origin else None)
    position = None
    if origin and config.train.continue_data:
        tokenizer, position = world.run_on_rank0(lambda: origin.hand_over_data(config, folder))
    corpus = _open_data(config, tokenizer, folder, world)
    vocab_size = config.model.vocab_size or max(corpus.vocab_size, (origin and origin.shape.vocab_size) or 0)
    if corpus.vocab_size > vocab_size:
        raise RunError(
            f"The tokenizer has ids up to {corpus.vocab_size - 1}, beyond model.vocab_size={vocab_size}; "
            f"use model.vocab_size=null to follow the tokenizer, or another data.tokenizer."
        )
    learner = _learner(config, replace(config.model, vocab_size=vocab_size), folder, world, corpus)
    if origin is None:
        fill_weights(learner.model, learner.model.initial_weights(config.train.seed))
    else:
        world.run_on_rank0(lambda: origin.check_tokenizer(corpus.tokenizer.get_vocab()))
        world.together(lambda: origin.load_into(learner.model))
        world.say(describe_changes(origin, learner.model.config))
        if config.sparsity.fit_tokens:
            _fit(learner, origin, world.run_on_rank0(lambda: fitting_rows(config, corpus, position)))
    context = max(config.train.seq_len, origin.context if origin else 0)
    metadata = (origin.metadata if origin else SourceMetadata()).with_tokens(corpus.tokenizer)
    return RunState(learner, corpus, tokenizer, context, metadata, 0, position)


def _fit(learner: Learner, origin: Origin, rows: torch.Tensor) -> None:
    """On one rank, so that the result is the same on any number."""
    world, model = learner.world, learner.model
    layers = fitted_mlps(origin, model.config, rows, learner.config, world.device)
    for _ in range(model.config.layers):
        weights, line = world.run_on_rank0(lambda: next(layers))
        fill_weights(model, weights.items())
        world.say(line)


def _learner(
    config: Config,
    shape: ModelConfig,
    folder: RunFolder,
    world: World,
    corpus: Corpus,
    before: Setup | None = None,
    updates: int = 0,
) -> Learner:
    setup = agree(config, world, before)
    check_memory(config, shape, setup, world)
    return Learner(
        config,
        shape,
        world,
        setup,
        corpus.eos_id,
        updates,
        world.run_on_rank0(lambda: first_steps(folder, config.train.steps)),
    )


def _open_data(config: Config, tokenizer: str | None, folder: RunFolder, world: World) -> Corpus:
    data = replace(config.data, tokenizer=tokenizer)
    world.say(world.run_on_rank0(lambda: prepare(data, folder.data)))
    corpus = world.together(lambda: open_corpus(data, folder.data))
    if config.train.mask_documents and any(part.ends_in_chats for part in corpus.parts):
        raise RunError(
            f"The chat template ends turns with {corpus.tokenizer.eos_token}, so train.mask_documents=true would hide "
            f"each turn from the next; use train.mask_documents=false."
        )

    def save_tokenizer() -> None:  # now, so that every checkpoint of an unfinished run can be used
        if not folder.tokenizer.exists():
            fill_atomically(folder.tokenizer, partial(write_tokenizer, corpus.tokenizer))

    world.run_on_rank0(save_tokenizer)
    return corpus
