"""Every setting of a run, with its type, range and default. A new setting is one more field, here or in a section."""

import os
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from sparse_llm.config.resolvers import check_run_dir
from sparse_llm.data.config import DataConfig
from sparse_llm.errors import ConfigError
from sparse_llm.evaluation.config import EvalConfig, KernelsConfig, check_tasks
from sparse_llm.model.config import ModelConfig
from sparse_llm.plugins import OPTIMIZERS
from sparse_llm.settings import MayChange, plain
from sparse_llm.sparsity.activations import build_activation, find_activation, has_zeros, is_registered
from sparse_llm.sparsity.config import SparsityConfig
from sparse_llm.sparsity.penalties import PENALTIES, Penalty

Beta = Annotated[float, Field(ge=0, lt=1, description="from 0 to below 1")]


def stable_steps(steps: int, decay_steps: int | None) -> int:
    """Under WSD, the last step before the learning rate decays. Up to there, runs of any length are the same."""
    return max(0, steps - (steps // 5 if decay_steps is None else decay_steps))


@dataclass(frozen=True)
class TrainConfig:
    steps: PositiveInt = 10_000
    seq_len: PositiveInt = 2048
    batch_size: PositiveInt = 512  # sequences in a step, over all ranks
    micro_batch_size: MayChange[PositiveInt] = 8  # sequences in one forward pass of a rank
    seed: NonNegativeInt = 0
    init_from: str | None = None
    continue_data: bool = False
    branch_from: str | None = None  # a step's checkpoint to go on from, with all of its state
    tokens_per_parameter: PositiveFloat | None = None  # sets `steps`
    inherit: bool = False  # the source's activation, sparsity and length of a row, and a tenth of its learning rate
    mask_documents: bool = False

    optimizer: str = "adamw"  # or muon, or a registered one
    optimizer_args: dict[str, Any] | None = None
    schedule: Literal["cosine", "wsd"] = "cosine"
    decay_steps: NonNegativeInt | None = None  # of wsd; None is a fifth of the steps
    lr: NonNegativeFloat = 1e-3
    final_lr: NonNegativeFloat = 0.0
    warmup_steps: NonNegativeInt = 600
    beta1: Beta = 0.9
    beta2: Beta = 0.95
    eps: PositiveFloat = 1e-8
    weight_decay: NonNegativeFloat = 0.1
    clip_norm: PositiveFloat = 1.0

    validate_every: MayChange[NonNegativeInt] = 500
    validation_tokens: MayChange[PositiveInt] = 2**20

    device: MayChange[Literal["auto", "cpu", "cuda"]] = "auto"
    expect_gpu: MayChange[bool] = False
    dtype: Literal["auto", "bf16", "fp32"] = "auto"
    compile: MayChange[bool | None] = None  # None compiles on a GPU, if that works
    activation_checkpointing: MayChange[bool] = False
    shard_size: MayChange[PositiveInt | None] = None  # for hsdp; None is the ranks of one node
    timeout_minutes: MayChange[PositiveFloat] = 10.0
    dry_run: MayChange[bool] = False
    plan_gpu: MayChange[str | None] = None

    @property
    def stable_steps(self) -> int:
        return stable_steps(self.steps, self.decay_steps)

    @property
    def step_tokens(self) -> int:
        return self.batch_size * self.seq_len

    def shards(self, ranks: int) -> int:
        """The ranks that share one copy of the model under HSDP."""
        return self.shard_size or int(os.environ.get("LOCAL_WORLD_SIZE", ranks))

    def accumulation(self, ranks: int) -> tuple[int, int]:
        """Gradient accumulation: the micro-batches that each rank runs in a step, and the sequences in one."""
        if self.batch_size % ranks:
            raise ConfigError(
                f"train.batch_size={self.batch_size} cannot be split over {ranks} ranks; use a multiple of {ranks}."
            )
        per_rank = self.batch_size // ranks
        size = min(self.micro_batch_size, per_rank)
        if per_rank % size:
            divisor = max(n for n in range(1, size) if per_rank % n == 0)
            raise ConfigError(
                f"train.micro_batch_size={size} does not divide a rank's {per_rank} sequences (train.batch_size="
                f"{self.batch_size}); use a divisor, such as {divisor}."
            )
        return per_rank // size, size


@dataclass(frozen=True)
class CheckpointConfig:
    every: NonNegativeInt = 250
    keep: PositiveInt | None = 3
    keep_every: PositiveInt | None = None

    def is_milestone(self, step: int) -> bool:
        return self.keep_every is not None and step % self.keep_every == 0


@dataclass(frozen=True)
class RunEvalConfig(EvalConfig):
    every: PositiveInt | None = None  # steps between scorings during training


@dataclass(frozen=True)
class WandbConfig:
    mode: Literal["online", "offline", "disabled"]
    project: str
    entity: str | None = None


@dataclass(frozen=True)
class RunConfig:
    name: str
    dir: str | None = None  # None is runs/NAME-HASH


@dataclass(frozen=True, kw_only=True)
class Config:
    model: ModelConfig
    data: DataConfig
    train: TrainConfig
    sparsity: SparsityConfig
    kernels: MayChange[KernelsConfig]
    parallel: MayChange[Literal["ddp", "fsdp", "hsdp"]] = "ddp"
    checkpoint: MayChange[CheckpointConfig]
    eval: MayChange[RunEvalConfig]
    wandb: MayChange[WandbConfig]
    run: MayChange[RunConfig]

    def as_dict(self) -> dict[str, Any]:
        return plain(self)

    @property
    def why_dense(self) -> str | None:
        """Why no kernel computes this run's MLP. Raises if its activation or its penalty is not registered."""
        activation, penalty = find_activation(self.model.activation), self.penalty()
        if activation.kernel is None:
            return f"{self.model.activation} has no {'zeros' if activation.has_zeros is False else 'kernel'}"
        return None if penalty is None else f"the penalty {self.sparsity.penalty} has no kernel"

    def penalty(self) -> Penalty | None:
        return PENALTIES.find(self.sparsity.penalty, self.sparsity.penalty_args)

    def in_folder(self, path: object) -> "Config":
        return replace(self, run=replace(self.run, dir=str(path)))

    def check(self, ranks: int) -> None:
        """Refuses settings that conflict with each other, the number of ranks or the files. It makes no request."""
        self.check_conflicts()
        self.train.accumulation(ranks)
        if self.parallel == "hsdp" and ranks % (self.train.shard_size or 1):
            raise ConfigError(f"train.shard_size={self.train.shard_size} does not divide {ranks} ranks; use a divisor.")
        if self.parallel != "ddp" and ranks > 1 and OPTIMIZERS.find(self.train.optimizer, self.train.optimizer_args):
            raise ConfigError(
                f"train.optimizer={self.train.optimizer} would see only a shard of each weight under "
                f"parallel={self.parallel}; use parallel=ddp."
            )
        self.data.check()
        check_tasks(self.eval)

    def check_conflicts(self) -> None:
        model, train, sparsity = self.model, self.train, self.sparsity
        if train.init_from is None:  # otherwise the shape is checked once the source has supplied it
            model.check()
            sparsity.check_layers(model.layers)
        if (reason := self.why_dense) and self.kernels.backend not in ("auto", "dense"):
            raise ConfigError(
                f"kernels.backend={self.kernels.backend} cannot run, since {reason}; use kernels.backend=dense."
            )
        if model.activation_args or is_registered(model.activation):
            build_activation(model.hidden_act)
        OPTIMIZERS.find(train.optimizer, train.optimizer_args)
        self._check_target()
        if train.decay_steps is not None and train.schedule != "wsd":
            raise ConfigError(
                "train.decay_steps has no effect on a cosine; use train.schedule=wsd or train.decay_steps=null."
            )
        if train.continue_data and train.init_from is None:
            raise ConfigError("train.continue_data=true needs a run to continue; name it with train.init_from.")
        if train.inherit and train.init_from is None:
            raise ConfigError("recipe=finetune, or train.inherit=true, needs a model; name it with train.init_from.")
        if sparsity.fit_tokens and (train.init_from is None or find_activation(model.activation).kernel is None):
            raise ConfigError(
                "sparsity.fit_tokens distils a source model into a ReLU one; give train.init_from and "
                "model.activation=relu or relu2, or use sparsity.fit_tokens=0."
            )
        if self.eval.every and not self.eval.names:
            raise ConfigError(
                "eval.every has no effect without tasks; name some in eval.tasks, or use eval.every=null."
            )
        check_run_dir(self.run.dir)
        if train.plan_gpu and not train.dry_run:
            raise ConfigError("train.plan_gpu has no effect on a real run; add train.dry_run=true, or leave it out.")

    def _check_target(self) -> None:
        sparsity = self.sparsity
        if sparsity.target is None:
            if sparsity.target_steps is not None:
                raise ConfigError("sparsity.target_steps has no effect without sparsity.target; set both or neither.")
            if sparsity.target_per_layer:
                raise ConfigError("sparsity.target_per_layer=true needs sparsity.target; set both or neither.")
        elif sparsity.layer_weights and not (all if sparsity.target_per_layer else any)(sparsity.layer_weights):
            raise ConfigError(
                "sparsity.target cannot steer a layer whose entry in sparsity.layer_weights is 0; use weights above 0."
            )
        elif not has_zeros(name := self.model.hidden_act, self.model.neurons):
            raise ConfigError(
                f"sparsity.target cannot be reached with {name}, which is never zero; use model.activation=relu."
            )
        elif not sparsity.l1_at(self.train.steps) * sparsity.l1_scale:
            raise ConfigError(
                "sparsity.target multiplies the L1 coefficient, which is zero throughout; set sparsity.l1 and "
                "sparsity.l1_scale above 0, and sparsity.warmup_start below train.steps."
            )
