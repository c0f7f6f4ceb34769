"""Brings a run to its next step: from a checkpoint, from `train.init_from`, or from random weights."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sparse_llm.config.identity import changed_settings, stored_settings
from sparse_llm.config.schema import Config
from sparse_llm.data.corpus import Corpus, open_corpus
from sparse_llm.data.prepare.preparation import prepare
from sparse_llm.data.stream.loader import Loader
from sparse_llm.distributed.world import World
from sparse_llm.durable import fill_atomically
from sparse_llm.errors import RunError, without_secrets
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.initial import initial_weights
from sparse_llm.settings import as_override
from sparse_llm.storage.checkpoint_format import identity_in, read_state, tokens_in
from sparse_llm.storage.fingerprint import LONGEST_ROW, agree, identify
from sparse_llm.storage.huggingface import SourceMetadata, stock_config, write_tokenizer
from sparse_llm.storage.location import locate
from sparse_llm.storage.run_folder import RunFolder
from sparse_llm.storage.source_model import SourceModel, open_source
from sparse_llm.storage.weights import Identity, lazily
from sparse_llm.training.continuation import hand_over_data
from sparse_llm.training.distill import distill_mlps, distillation_rows
from sparse_llm.training.run_dir import Run
from sparse_llm.training.runtime import Runtime, read_runtime, resolve_runtime
from sparse_llm.training.step.learner import Learner
from sparse_llm.training.step.parallel import fill_weights, whole


@dataclass
class RunState:
    """All that the next step depends on, besides the config and the tensors."""

    learner: Learner
    corpus: Corpus
    tokenizer: str | None  # `data.tokenizer`, or the one that came with `train.init_from`
    context: int  # of the export: `train.seq_len`, or the longer one that came with `train.init_from`
    metadata: SourceMetadata
    step: int = 0
    tokens: int = 0
    position: dict[str, Any] | None = None  # in the data
    skipped: int = 0  # steps that were not finite
    skipped_in_a_row: int = 0

    def __post_init__(self) -> None:
        train = self.learner.config.train
        self.validation_sets = self.corpus.validation_sets(train.seq_len, -(-train.validation_tokens // train.seq_len))
        self.bytes_per_token = sum(
            weight * self.corpus.bytes_per_token(rows, file) for _, weight, rows, file in self.validation_sets
        )

    def open_batches(self) -> Loader:
        train, world = self.learner.config.train, self.learner.world
        order = partial(self.corpus.batches, seed=train.seed, batch_size=train.batch_size, seq_len=train.seq_len)
        position, step = self.whole_position(), self.step + 1
        return world.together(lambda: order(rank=world.rank, world_size=world.size, state=position, step=step))

    def whole_position(self) -> dict[str, Any] | None:
        """In all the ranks' lanes. All ranks call it."""
        positions = self.learner.world.gather(self.position or {})
        return {key: value for position in positions for key, value in position.items()} or None

    def identify(self) -> Identity:
        """Of the weights as they are now, which may show an edit that a narrow model did not. All ranks call it."""
        learner, shape = self.learner, self.learner.model.config
        weights = lazily(learner.model.named_parameters(), lambda weight: whole(weight.detach()))
        fields, length = (
            stock_config(shape, self.context, self.metadata),
            min(learner.config.train.seq_len, LONGEST_ROW),
        )
        own = identify(shape, weights, fields, length, learner.world.device, learner.runtime.why_edited)
        return learner.world.gather(own)[0]

    def checkpoint(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Its tensors and its state.json. All ranks call it."""
        tensors, fields = self.learner.state()
        return tensors, fields | {
            "step": self.step,
            "tokens": self.tokens,
            "model": asdict(self.learner.model.config),
            "identity": self.identify()._asdict(),
            "tokenizer": self.tokenizer,
            "context": self.context,
            "heritage": asdict(self.metadata),
            "data": self.whole_position() or {},
            "skipped": [self.skipped, self.skipped_in_a_row],
        }


def resume(run: Run, world: World, checkpoint: Path) -> RunState:
    saved = world.together(lambda: read_state(checkpoint))
    return _restore(run, world, checkpoint, saved, run.folder)


def _branch(run: Run, world: World) -> RunState:
    found = world.run_on_rank0(lambda: locate(str(run.config.train.branch_from)))
    assert found.run is not None
    saved = world.together(lambda: read_state(found.weights))
    _, position = world.run_on_rank0(lambda: hand_over_data(found, run.folder, run.config))
    saved |= {"data": position, "skipped": (saved.get("skipped", [0])[0], 0)}
    return _restore(run, world, found.weights, saved, found.run)


def _restore(run: Run, world: World, checkpoint: Path, saved: dict[str, Any], owner: RunFolder) -> RunState:
    """`owner` is the run that saved the checkpoint."""
    config, stored = run.config, world.run_on_rank0(lambda: stored_settings(owner))
    corpus = _open_data(run, world, saved["tokenizer"])
    skipped, in_a_row = saved.get("skipped", (0, 0))
    before = world.run_on_rank0(lambda: read_runtime(owner))
    learner = _learner(
        run, world, ModelConfig.from_stored(saved["model"]), corpus, before, updates=saved["step"] - skipped
    )
    world.together(lambda: learner.restore(checkpoint, saved, has_rates=bool(stored["sparsity.balance"])))
    world.say(f"Resuming from {checkpoint}" if owner is run.folder else _branch_line(checkpoint, stored, config))
    # Checkpoints without a context are those of the release that rounded part of the penalty away.
    if "context" not in saved and learner.dtype == torch.bfloat16 and config.sparsity.l1:
        world.say(
            "This run began when bf16 lost up to half of the L1 gradient. It now gets all of it, so expect fewer "
            "active neurons from here on."
        )
    context = saved.get("context", config.train.seq_len)
    metadata = SourceMetadata(**saved.get("heritage", {})).with_tokens(corpus.tokenizer, corpus.turn_ends())
    tokens = tokens_in(saved, stored["train.batch_size"] * stored["train.seq_len"])
    progress = (saved["step"], tokens, saved["data"], skipped, in_a_row)
    state = RunState(learner, corpus, saved["tokenizer"], context, metadata, *progress)
    then, now = identity_in(saved), state.identify()
    if (not now.fingerprint or not agree(now.fingerprint, then.fingerprint)) if then.fingerprint else now.why_edited:
        raise RunError(
            f"{checkpoint} holds a model that this code does not compute; go back to the code and the plugins that "
            f"trained it, whose commit is in {owner.identity}, or set another run.dir."
        )
    return state


def _branch_line(checkpoint: Path, stored: dict[str, Any], config: Config) -> str:
    changes = [
        f"{key}={as_override(now)} in place of {as_override(before)}"
        for key, (before, now) in changed_settings(stored, config.as_dict()).items()
        if key != "train.branch_from"
    ]
    return without_secrets(f"Branching from {checkpoint}, with {', '.join(changes) or 'the same settings'}")


def initialize(run: Run, world: World) -> RunState:
    if run.config.train.branch_from is not None:
        return _branch(run, world)
    if (name := run.config.train.init_from) is None:
        state = _initialize_at_random(run, world)
    else:
        state = _initialize_from(world.run_on_rank0(lambda: open_source(name)), run, world)
    state.learner.runtime = replace(state.learner.runtime, why_edited=state.identify().why_edited)
    return state


def _initialize_at_random(run: Run, world: World) -> RunState:
    config = run.config
    corpus = _open_data(run, world, config.data.tokenizer)
    learner = _learner(run, world, _shape(config.model, corpus), corpus)
    fill_weights(learner.model, initial_weights(learner.model.config, config.train.seed))
    metadata = SourceMetadata().with_tokens(corpus.tokenizer, corpus.turn_ends())
    return RunState(learner, corpus, config.data.tokenizer, config.train.seq_len, metadata)


def _initialize_from(source: SourceModel, run: Run, world: World) -> RunState:
    config, train = run.config, run.config.train
    if source.tokenizer is None and config.data.tokenizer is None:
        raise RunError("train.init_from has no tokenizer; name that of its weights with data.tokenizer.")
    tokenizer: str | None = config.data.tokenizer or str(source.tokenizer)
    position = None
    if train.continue_data:
        tokenizer, position = world.run_on_rank0(lambda: hand_over_data(source.found, run.folder, config))
    corpus = _open_data(run, world, tokenizer)
    learner = _learner(run, world, _shape(config.model, corpus, source.shape.vocab_size or 0), corpus)
    model = learner.model
    world.run_on_rank0(lambda: source.check_tokenizer(corpus.tokenizer))
    untrained, names = (
        world.run_on_rank0(lambda: source.untrained_tokens(corpus.tokenizer)),
        dict(model.named_parameters()),
    )
    taken = world.together(lambda: fill_weights(model, source.weights(names, model.config, untrained)))
    world.say(source.describe_changes(model.config))
    if new := sorted(fill_weights(model, initial_weights(model.config, train.seed, skip=taken))):
        world.say(f"{len(new)} weights that the source lacks start from their initial values, such as {new[0]}")
    if untrained:
        world.say(f"{len(untrained):,} tokens have untrained embeddings of zero, and start from the mean of the others")
    if config.sparsity.fit_tokens and (reason := learner.runtime.why_edited):
        raise RunError(f"sparsity.fit_tokens needs an unedited model, and {reason}; use sparsity.fit_tokens=0.")
    if config.sparsity.fit_tokens:  # on one rank, so that the result is the same on any number
        rows = world.run_on_rank0(lambda: distillation_rows(config, corpus, position))
        layers = distill_mlps(source, model.config, rows, config, world.device)
        for _ in model.blocks:
            weights, line = world.run_on_rank0(lambda: next(layers))
            fill_weights(model, weights.items())
            world.say(line)
    metadata = source.metadata.with_tokens(corpus.tokenizer, corpus.turn_ends())
    return RunState(learner, corpus, tokenizer, max(train.seq_len, source.context), metadata, position=position)


def _shape(model: ModelConfig, corpus: Corpus, source_vocab_size: int = 0) -> ModelConfig:
    vocab_size = model.vocab_size or max(corpus.vocab_size, source_vocab_size)
    if corpus.vocab_size > vocab_size:
        raise RunError(
            f"The tokenizer has ids up to {corpus.vocab_size - 1}, beyond model.vocab_size={vocab_size}; "
            f"use model.vocab_size=null to follow the tokenizer, or another data.tokenizer."
        )
    return replace(model, vocab_size=vocab_size)


def _learner(
    run: Run, world: World, shape: ModelConfig, corpus: Corpus, before: Runtime | None = None, updates: int = 0
) -> Learner:
    runtime = resolve_runtime(run.config, shape, world, before)
    return Learner(run.config, shape, world, runtime, corpus.eos_id, updates, run.first_steps)


def _open_data(run: Run, world: World, tokenizer: str | None) -> Corpus:
    data, folder = replace(run.config.data, tokenizer=tokenizer), run.folder
    world.say(world.run_on_rank0(lambda: prepare(data, folder.data, for_qwen2=run.config.model.qkv_bias)))
    corpus = world.together(lambda: open_corpus(data, folder.data, run.config.train.mask_documents))

    def save_tokenizer() -> None:  # now, so that every checkpoint of an unfinished run can be used
        if not folder.tokenizer.exists():
            fill_atomically(folder.tokenizer, partial(write_tokenizer, corpus.tokenizer))

    world.run_on_rank0(save_tokenizer)
    return corpus
