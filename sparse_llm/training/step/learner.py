"""The model, its optimiser and its kernels' plans, and the parts of one training step."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from sparse_llm.config.schema import Config
from sparse_llm.data.flags import ID_BITS, UNCOUNTED
from sparse_llm.distributed.world import World
from sparse_llm.errors import RunError
from sparse_llm.model.attention import document_mask, document_offsets
from sparse_llm.model.config import ModelConfig
from sparse_llm.model.mlp import Mlp
from sparse_llm.ops import MlpStats, Planner
from sparse_llm.ops.plan import Layer, Plan
from sparse_llm.plugins import OPTIMIZERS
from sparse_llm.seeding import seed_of, seeded
from sparse_llm.sparsity.controller import L1Controller
from sparse_llm.sparsity.dead_neurons import revive
from sparse_llm.sparsity.neuron_weights import FiringRates
from sparse_llm.storage.checkpoint_format import load_tensors
from sparse_llm.training.runtime import DTYPES, Runtime
from sparse_llm.training.step import parallel
from sparse_llm.training.step.compilation import Compiler
from sparse_llm.training.step.mixed_precision import WeightCopies
from sparse_llm.training.step.optimizer import Optimizer
from sparse_llm.training.step.registered_optimizer import RegisteredOptimizer


@dataclass
class Outcome:
    """One step over the global batch, the same on every rank. Lists have one value per layer."""

    ce: float
    grad_norm: float  # before clipping
    l1_norms: list[float]  # the mean over tokens of sum |h|, or of the penalty that stands in for it
    nonzeros: list[float]  # the mean over tokens
    max_nonzeros: list[float]
    backup_shares: list[float]
    dead: list[float]  # neurons that fired for no token
    firings: Tensor  # [layers, neurons], on the device: the tokens for which each neuron fired
    sparse_layers: int
    repeats: int = 0
    counted: int = 0  # the tokens that `ce` is the mean of

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.ce + self.grad_norm + sum(self.l1_norms))


class Validation(NamedTuple):
    ce: float
    nonzeros: float  # per token and layer
    fired: Tensor  # bool [layers, neurons], on the host


class Learner:
    """Starts with empty weights: fill `model` before the first step."""

    def __init__(
        self,
        config: Config,
        shape: ModelConfig,
        world: World,
        runtime: Runtime,
        eos_id: int,
        updates: int = 0,
        first_steps: int | None = None,
    ) -> None:
        self.config, self.world, self.dtype = config, world, DTYPES[runtime.dtype]
        self.mask_eos = eos_id if config.train.mask_documents else None
        self._masks_loss = config.data.loss_on == "assistant"
        self.micro_batch_size = config.train.accumulation(world.size)[1]
        sizes = (shape.hidden_size, shape.neurons, runtime.max_density, shape.gate_group)
        layer = Layer(runtime.kernels, config.kernels.backend == "auto", world.device, self.dtype, *sizes)
        self.planner = Planner(layer, shape.layers)
        self.l1 = L1Controller(config.sparsity, first_steps or config.train.steps, shape.layers, config.train.inherit)
        self.rates = FiringRates(shape.layers, shape.neurons, world.device) if config.sparsity.balance else None
        self.model = parallel.place_model(shape, config, world, self.dtype)
        with parallel.unfrozen(self.model), seeded(0, world.device):
            self.wrapped = parallel.wrap_model(self.model, config, world, self.dtype, bool(runtime.why_edited))
        self.runtime = replace(runtime, parallel=parallel.describe(self.wrapped))
        plain = self._calls()
        recomputes = config.train.activation_checkpointing
        if recomputes and runtime.compiled:  # inside the compiled graph
            parallel.checkpoint_activations(self.model)
        self._compiler = Compiler(self.model) if runtime.compiled else None
        # FSDP gathers bf16 weights itself, and each rank casts only its shard.
        casts = self.dtype != torch.float32 and not isinstance(self.model, parallel.FSDPModule)
        self._bf16_weights = WeightCopies(self.model, self.dtype).step if casts else contextlib.nullcontext
        if recomputes and not runtime.compiled:  # outermost, so that the second pass reads the bf16 weights too
            parallel.checkpoint_activations(self.model)
        self._training_calls = self._set_calls(plain)
        factory = OPTIMIZERS.find(config.train.optimizer, config.train.optimizer_args)
        self.optimizer = (
            RegisteredOptimizer(self.model, factory)
            if factory
            else Optimizer(self.model, config.train, self.dtype, updates)
        )
        self._frozen: list[torch.Tensor] = []
        self.step = 1  # which seeds the noise of a user's modules

    def _calls(self) -> list[Any]:
        return [self.model.loss, *(vars(block).get("forward") for block in self.model.blocks)]

    def _set_calls(self, calls: list[Any]) -> list[Any]:
        """Returns those before. The trainer's are in place only for its own passes, so a copy of the model is plain."""
        before, self.model.loss = self._calls(), calls[0]
        for block, forward in zip(self.model.blocks, calls[1:], strict=True):
            vars(block).pop("forward", None)
            vars(block).update({"forward": forward} if forward else {})
        return before

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """What a checkpoint holds: tensors, and JSON."""
        moments, rest = self.optimizer.state()
        frozen = [name for name, weight in self.model.named_parameters() if not weight.requires_grad]
        fields = {"kernels": self.planner.state_dict(), "controller": self.l1.state_dict()}
        return self._own_tensors() | moments, fields | {"optimizer": rest, "frozen": frozen}

    def restore(self, checkpoint: Path, saved: dict[str, Any], has_rates: bool = True) -> None:
        """A branch's parent has no firing rates if it did not balance its penalty."""
        own = {name: tensor for name, tensor in self._own_tensors().items() if has_rates or name != "firing_rates"}
        self.optimizer.restore(saved.get("optimizer"), lambda moments: load_tensors(checkpoint, own | moments))
        self.planner.load_state_dict(saved["kernels"])
        self.l1.load_state_dict(saved["controller"])
        for name, weight in self.model.named_parameters():
            weight.requires_grad_(name not in saved.get("frozen", ()))

    def _own_tensors(self) -> dict[str, Tensor]:
        weights = {f"model.{name}": weight.detach() for name, weight in self.model.named_parameters()}
        return weights | ({"firing_rates": self.rates.values} if self.rates else {})

    def compile_ahead(self) -> None:
        """Compiles on a throwaway micro-batch, so that the banner knows the outcome and step 1's time is its own."""
        if self._compiler:
            token = 0 if self.mask_eos else 1  # not an EOS, so that a row is one document
            rows = torch.full((self.micro_batch_size, self.config.train.seq_len + 1), token)
            with self._passes():
                self._forward_backward(self._micro_batches(rows), l1=1.0, ce_scale=1.0)
            parallel.clear_gradients(self.wrapped)

    def accumulate_gradients(self, tokens: Tensor, l1: float) -> Outcome:
        """Leaves the global batch's clipped gradients on the model. `tokens` is this rank's [rows, seq_len + 1]."""
        micro_batches, repeats = self._micro_batches(tokens), 0
        total = tokens[:, 1:].numel() * self.world.size
        counted = sum(self.world.gather(_count_targets(tokens))) if self._masks_loss else total
        ce_scale = total / max(counted, 1)  # from the mean over all tokens to that over the counted ones
        with self._passes():
            outcome = self._forward_backward(micro_batches, l1, ce_scale)
            # Every rank sees the same backup fractions, so all repeat together, and no weight has changed yet.
            while self.planner.grow(outcome.backup_shares):
                parallel.clear_gradients(self.wrapped)
                repeats += 1
                outcome = self._forward_backward(micro_batches, l1, ce_scale)
        outcome.repeats, outcome.counted = repeats, counted
        return outcome

    @contextlib.contextmanager
    def _passes(self) -> Iterator[None]:
        """Around the passes over one batch. If a rank could not compile in them, all go on eagerly."""
        self._weight_the_neurons()
        plain = self._set_calls(self._training_calls)
        try:
            with parallel.unfrozen(self.model) as self._frozen, self._bf16_weights():
                yield
        finally:
            self._set_calls(plain)
        if self._compiler and (reason := self.world.first_reason(self._compiler.failure)):
            if self.config.train.compile:
                raise RunError(f"train.compile=true cannot be met: {reason}. Repair that, or use train.compile=false.")
            self._compiler.failure, self._compiler = reason, None
            self.runtime = replace(self.runtime, compiled=False, why_eager=reason)

    def _weight_the_neurons(self) -> None:
        sparsity, mlps = self.config.sparsity, (part for part in self.model.modules() if isinstance(part, Mlp))
        balance = self.rates and self.rates.weights(sparsity.balance)
        for layer, mlp in enumerate(mlps):
            mlp.balance, mlp.weight_by_norm = balance[layer] if balance else None, sparsity.weight_by_norm

    def _forward_backward(
        self, micro_batches: list[tuple[Tensor, Tensor | None]], l1: float, ce_scale: float
    ) -> Outcome:
        plans = list(self.planner.plans)
        layers, neurons = self.model.config.layers, self.model.config.neurons
        means = torch.zeros(1 + 2 * layers, device=self.world.device)  # cross-entropy, L1 norms, non-zeros
        peaks = torch.zeros(2, layers, device=self.world.device)  # non-zeros, backup share
        firings = torch.zeros(layers, neurons, device=self.world.device)
        factors = self._to_device(torch.tensor(self.l1.layer_factors() or [1.0] * layers))
        for index, (rows, documents) in enumerate(micro_batches, start=1):
            # By the micro-batch's place in the global batch, so that noise does not depend on the number of ranks.
            noise = seeded(
                seed_of(self.config.train.seed, self.step, self.world.rank * len(micro_batches) + index), rows.device
            )
            with noise, parallel.gradient_sync(self.wrapped, enabled=index == len(micro_batches)):
                with parallel.autocast(self.world, self.dtype):
                    ce, stats = self._forward(self.wrapped, rows, plans, documents)
                ce = ce * ce_scale
                l1_norms, nonzeros, fired, shares = (torch.stack(values).float() for values in zip(*stats, strict=True))
                loss = ce + l1 * self.config.sparsity.l1_scale * (factors * l1_norms).mean() if l1 else ce
                # Micro-batches are equal in size and ranks average, so this is the mean over the step's tokens.
                (loss / len(micro_batches)).backward()
            nonzeros = nonzeros.flatten(1)
            means += torch.cat([ce[None], l1_norms, nonzeros.mean(1)]).detach()
            shares = self.planner.backup_shares(shares.detach(), nonzeros)
            peaks = torch.maximum(peaks, torch.stack([nonzeros.amax(1), shares]))
            firings += fired
        for weight in self._frozen:
            weight.grad = None
        grad_norm = parallel.whole(torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.config.train.clip_norm))
        if self.world.has_group:
            dist.all_reduce(means)
            dist.all_reduce(firings)
            dist.all_reduce(peaks, dist.ReduceOp.MAX)
        means /= len(micro_batches) * self.world.size
        # The step's one wait for the device.
        values = torch.cat(
            [grad_norm.to(means.device)[None], means, peaks.flatten(), (firings == 0).sum(1).float()]
        ).tolist()
        by_layer = [values[start : start + layers] for start in range(2, len(values), layers)]
        return Outcome(
            ce=values[1],
            grad_norm=values[0],
            l1_norms=by_layer[0],
            nonzeros=by_layer[1],
            max_nonzeros=by_layer[2],
            backup_shares=by_layer[3],
            dead=by_layer[4],
            firings=firings,
            sparse_layers=sum(plan.sparse for plan in plans),
        )

    def update(self, outcome: Outcome, step: int, lr: float) -> None:
        """Changes the weights, and plans the next step's kernels and coefficient; or, if not finite, does neither."""
        if not outcome.is_finite:
            parallel.clear_gradients(self.wrapped)
            return
        self.optimizer.step(lr)
        if step == 1:  # a state that no checkpoint can hold is refused now
            self.optimizer.state()
        parallel.clear_gradients(self.wrapped)
        self.planner.observe(outcome.nonzeros, outcome.backup_shares)
        self.l1.observe(step, outcome.nonzeros, self.model.config.neurons)
        if self.rates:
            self.rates.observe(outcome.firings / self.config.train.step_tokens)

    def revive_dead_neurons(self, outcome: Outcome, step: int) -> None:
        strength, seed = self.config.sparsity.reinit, self.config.train.seed
        for layer, dead in enumerate(outcome.dead):
            name = f"blocks.{layer}.mlp.{'gate' if self.model.config.gated else 'up'}"
            if strength and dead and outcome.is_finite and (weight := self.model.get_parameter(name)).requires_grad:
                rows, first = parallel.local_rows(weight)
                fired = outcome.firings[layer].view(len(weight), -1).any(1)  # for each row, which a group may share
                revive(rows, first, fired, strength, seed=seed, step=step, layer=layer)

    @torch.no_grad()
    def validate(self, tokens: Tensor) -> Validation:
        """Over all of `tokens`, which every rank holds.

        It runs dense, so it cannot overflow a buffer, and training is the same however often it is called.
        """
        world, shape = self.world, self.model.config
        batches = self._micro_batches(tokens)
        totals = torch.zeros(2 + shape.layers * shape.neurons, device=world.device)  # the fields of the result
        self.model.eval()  # for an activation of the user's own, which may add noise in training
        # FSDP needs equally many calls on every rank, so a rank that runs out repeats a batch and ignores it.
        with (
            self._passes(),
            parallel.autocast(world, self.dtype),
            seeded(seed_of(self.config.train.seed), world.device),
        ):
            for index in range(world.rank, math.ceil(len(batches) / world.size) * world.size, world.size):
                rows, documents = batches[min(index, len(batches) - 1)]
                ce, stats = self._forward(self.model, rows, None, documents)
                if index < len(batches):
                    nonzeros = torch.stack([layer.nonzeros for layer in stats]).float().mean()
                    totals += len(rows) * torch.cat([ce[None], nonzeros[None], *(layer.fired for layer in stats)])
        parallel.reshard(self.model.train())
        if world.has_group:
            dist.all_reduce(totals)
        means = (totals / len(tokens)).cpu()
        return Validation(
            float(means[0]) * (tokens[:, 1:].numel() / _count_targets(tokens)),
            float(means[1]),
            means[2:].view(shape.layers, -1) > 0,
        )

    def _forward(
        self, model: torch.nn.Module, rows: Tensor, plans: list[Plan] | None, documents: Tensor | None
    ) -> tuple[Tensor, list[MlpStats]]:
        if self.mask_eos is not None and documents is None:  # an EOS within a document has a flag, and so differs
            documents = document_mask(rows[:, :-1] & ~UNCOUNTED, self.mask_eos)
        counted, ids = rows[:, 1:] & UNCOUNTED == 0 if self._masks_loss else None, rows & ID_BITS
        return model(ids[:, :-1], ids[:, 1:], plans, None, documents, counted)

    def _micro_batches(self, tokens: Tensor) -> list[tuple[Tensor, Tensor | None]]:
        """Each one's rows on the device, and for varlen attention its documents' offsets."""
        on_device = self._to_device(tokens).split(self.micro_batch_size)
        return list(zip(on_device, map(self._offsets, tokens.split(self.micro_batch_size)), strict=True))

    def _offsets(self, rows: Tensor) -> Tensor | None:
        if self.mask_eos is None or self.runtime.attention != "varlen":
            return None
        offsets = self._to_device(document_offsets(rows[:, :-1] & ~UNCOUNTED, self.mask_eos))
        torch._dynamo.mark_dynamic(offsets, 0)  # or each number of documents would be compiled anew
        return offsets

    def _to_device(self, values: Tensor) -> Tensor:
        if self.world.device.type == "cuda":
            return values.contiguous().pin_memory().to(self.world.device, non_blocking=True)
        return values


def _count_targets(rows: Tensor) -> int:
    return int((rows[:, 1:] & UNCOUNTED == 0).sum())
