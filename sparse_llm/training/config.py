"""A run's settings, typed. The defaults are in configs/train.yaml. Free of torch, so that checks are quick."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from sparse_llm.data.config import RESUME_FREE_KEYS, DataConfig
from sparse_llm.evaluation.config import EvalConfig, KernelsConfig, check_tasks
from sparse_llm.model.config import ModelConfig
from sparse_llm.sparsity.config import SparsityConfig
from sparse_llm.storage.run_folder import LATER_KEYS, flatten
from sparse_llm.training.errors import RunError


def stable_steps(steps: int, decay_steps: int | None) -> int:
    return max(0, steps - (steps // 5 if decay_steps is None else decay_steps))


@dataclass(frozen=True)
class TrainConfig:
    steps: int
    seq_len: int
    batch_size: int
    micro_batch_size: int
    seed: int
    init_from: str | None
    mask_documents: bool
    lr: float
    final_lr: float
    warmup_steps: int
    beta1: float
    beta2: float
    eps: float
    weight_decay: float
    clip_norm: float
    validate_every: int
    validation_tokens: int
    device: Literal["auto", "cpu", "cuda"]
    dtype: Literal["auto", "bf16", "fp32"]
    compile: bool | None
    activation_checkpointing: bool
    shard_size: int | None
    timeout_minutes: float
    dry_run: bool
    optimizer: Literal["adamw", "muon"] = "adamw"
    schedule: Literal["cosine", "wsd"] = "cosine"
    decay_steps: int | None = None
    continue_data: bool = False
    expect_gpu: bool = False
    plan_gpu: str | None = None

    @property
    def stable_steps(self) -> int:
        """Under WSD, the last step before the decay: up to here, a longer run is the same run."""
        return stable_steps(self.steps, self.decay_steps)

    @property
    def step_tokens(self) -> int:
        return self.batch_size * self.seq_len

    def shards(self, ranks: int) -> int:
        """The ranks that share one copy under HSDP."""
        return self.shard_size or int(os.environ.get("LOCAL_WORLD_SIZE", ranks))

    def accumulation(self, ranks: int) -> tuple[int, int]:
        """The micro-batches that each rank runs in a step, and the sequences in one."""
        if self.batch_size % ranks:
            raise RunError(
                f"train.batch_size={self.batch_size} cannot be split over {ranks} ranks; use a multiple of {ranks}."
            )
        share = self.batch_size // ranks
        size = min(self.micro_batch_size, share)
        if share % size:
            fitting = max(n for n in range(1, size) if share % n == 0)
            raise RunError(
                f"train.micro_batch_size={size} does not divide a rank's {share} sequences (train.batch_size="
                f"{self.batch_size}); use a divisor, such as {fitting}."
            )
        return share // size, size


@dataclass(frozen=True)
class CheckpointConfig:
    every: int
    keep: int | None


@dataclass(frozen=True)
class WandbConfig:
    mode: Literal["online", "offline", "disabled"]
    project: str
    entity: str | None


@dataclass(frozen=True)
class RunConfig:
    name: str
    dir: str | None


# Keys, and whole sections, that say how a run is carried out or watched but not what it computes.
_FREE_ON_RESUME = {
    *("run", "wandb", "checkpoint", "kernels", "parallel", "eval"),
    *(f"train.{key}" for key in ("micro_batch_size", "device", "compile", "activation_checkpointing", "shard_size")),
    *(
        f"train.{key}"
        for key in ("validate_every", "validation_tokens", "timeout_minutes", "dry_run", "expect_gpu", "plan_gpu")
    ),
    *(f"data.{key.removeprefix('data.')}" for key in RESUME_FREE_KEYS),
}
_POSITIVE = (
    *(f"train.{key}" for key in ("steps", "seq_len", "batch_size", "micro_batch_size", "eps", "clip_norm")),
    *("train.validation_tokens", "train.shard_size", "train.timeout_minutes", "checkpoint.keep"),
    *("sparsity.target_steps", "sparsity.fit_passes"),
)
_NOT_NEGATIVE = (
    *(f"train.{key}" for key in ("seed", "lr", "final_lr", "warmup_steps", "weight_decay", "validate_every")),
    *(f"sparsity.{key}" for key in ("l1", "l1_scale", "warmup_start", "warmup_steps", "fit_tokens")),
    *("checkpoint.every", "train.decay_steps"),
)


def defining_keys(settings: Mapping[str, Any]) -> dict[str, Any]:
    """What a resume must leave as it is. A new key at null or its default counts as absent, and changes no old run."""
    return {
        key: value
        for key, value in flatten(settings).items()
        if value is not None and value != LATER_KEYS.get(key) and not {key, key.split(".")[0]} & _FREE_ON_RESUME
    }


@dataclass(frozen=True)
class Config:
    model: ModelConfig
    data: DataConfig
    train: TrainConfig
    sparsity: SparsityConfig
    kernels: KernelsConfig
    parallel: Literal["ddp", "fsdp", "hsdp"]
    checkpoint: CheckpointConfig
    eval: EvalConfig
    wandb: WandbConfig
    run: RunConfig

    def as_dict(self) -> dict[str, Any]:
        return json.loads(json.dumps(dataclasses.asdict(self)))

    @property
    def folder_name(self) -> str:
        """From the settings, never the clock: all ranks, and the same command tomorrow, arrive at the same folder."""
        settings = json.dumps([defining_keys(self.as_dict()), self.kernels.backend], sort_keys=True)
        return f"{self.run.name}-{hashlib.sha256(settings.encode()).hexdigest()[:8]}"

    @property
    def folder(self) -> str:
        return self.run.dir or f"runs/{self.folder_name}"

    def check(self, ranks: int) -> None:
        values = flatten(self.as_dict())
        for keys, allowed, wanted in (
            (_POSITIVE, lambda value: value > 0, "above 0"),
            (_NOT_NEGATIVE, lambda value: value >= 0, "of 0 or more"),
            (("train.beta1", "train.beta2"), lambda value: 0 <= value < 1, "from 0 to below 1"),
            (("sparsity.reinit",), lambda value: 0 <= value <= 1, "from 0 to 1"),
            (("sparsity.target",), lambda value: 0 < value < 1, "between 0 and 1, such as 0.01 for 1% active"),
        ):
            for key in keys:
                if values[key] is not None and not allowed(values[key]):
                    raise RunError(f"{key}={values[key]} is out of range; use a value {wanted}.")
        if self.train.init_from is None:  # or else once the source has given the shape
            self.model.check()
        if self.model.activation == "silu" and self.kernels.backend not in ("auto", "dense"):
            raise RunError(
                f"model.activation=silu has no zeros for kernels.backend={self.kernels.backend} to skip; "
                f"use kernels.backend=dense or model.activation=relu."
            )
        self._check_target()
        if self.train.decay_steps is not None and self.train.schedule != "wsd":
            raise RunError(
                "train.decay_steps has no effect on a cosine; use train.schedule=wsd or train.decay_steps=null."
            )
        if self.train.continue_data and self.train.init_from is None:
            raise RunError("train.continue_data=true needs a run to go on from; name it with train.init_from.")
        if self.sparsity.fit_tokens and (self.train.init_from is None or self.model.activation != "relu"):
            raise RunError(
                "sparsity.fit_tokens fits a ReLU model to a source; give train.init_from and model.activation=relu, "
                "or use sparsity.fit_tokens=0."
            )
        self.train.accumulation(ranks)
        if self.parallel == "hsdp" and ranks % (self.train.shard_size or 1):
            raise RunError(f"train.shard_size={self.train.shard_size} does not divide {ranks} ranks; use a divisor.")
        self.data.check()
        check_tasks(self.eval)

    def _check_target(self) -> None:
        sparsity = self.sparsity
        if sparsity.target is None:
            if sparsity.target_steps is not None:
                raise RunError("sparsity.target_steps has no effect without sparsity.target; set both or neither.")
        elif self.model.activation != "relu":
            raise RunError(
                "sparsity.target cannot be reached with silu, which is never zero; use model.activation=relu."
            )
        elif not sparsity.l1_at(self.train.steps) * sparsity.l1_scale:
            raise RunError(
                "sparsity.target multiplies the L1 coefficient, which is zero throughout; set sparsity.l1 and "
                "sparsity.l1_scale above 0, and sparsity.warmup_start below train.steps."
            )
