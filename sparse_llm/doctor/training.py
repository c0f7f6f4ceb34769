"""The trainer's own step on random weights at the paper's sparsity: its compiled gradients, its time and its memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sparse_llm.bench.race import Benchmark, Case
from sparse_llm.bench.workloads import PAPER_DENSITY, synthetic_model
from sparse_llm.config.resolve import load_config
from sparse_llm.config.schema import Config
from sparse_llm.distributed.launch import join
from sparse_llm.distributed.world import World
from sparse_llm.errors import RunError
from sparse_llm.ops.native.check import relative_error
from sparse_llm.storage.huggingface import as_ours
from sparse_llm.storage.weights import Weight, lazily
from sparse_llm.training.estimates.memory import fits
from sparse_llm.training.runtime import memory_gib, resolve_runtime
from sparse_llm.training.step.learner import Learner
from sparse_llm.training.step.parallel import fill_weights

_LEAST_TOLERANCE = 0.01  # even in fp32, rounding can put a score on the other side of zero
_MOST_WARM_UP_STEPS = 4


def compare_gradients(overrides: Sequence[str], backend: str) -> dict[str, Any]:
    """Compiled against eager. What rounding may cost is measured: twice the eager gradient's error against fp32."""
    config, world = _open(overrides, backend, "train.clip_norm=1e30")
    weights, tokens = _random_weights(config, world), _random_tokens(config)

    def gradients(backend: str, **train: Any) -> dict[str, Tensor]:
        kernels = replace(config.kernels, backend=backend)  # type: ignore[arg-type]
        learner = _learner(replace(config, kernels=kernels, train=replace(config.train, **train)), world, weights)
        learner.accumulate_gradients(tokens, config.sparsity.l1)
        return {name: weight.grad for name, weight in learner.model.named_parameters() if weight.grad is not None}

    exact = gradients("dense", compile=False, dtype="fp32")
    eager, compiled = (gradients(backend, compile=compiles) for compiles in (False, True))
    errors = {name: relative_error((compiled[name], eager[name])) for name in exact}
    allowed = {name: _LEAST_TOLERANCE + 2 * relative_error((eager[name], exact[name])) for name in exact}
    print("\n".join(f"{name:<36} error {errors[name]:.1e}, allowed {allowed[name]:.1e}" for name in exact))
    if wrong := [name for name in exact if not errors[name] <= allowed[name]]:
        raise RunError(f"torch.compile gives wrong gradients for {', '.join(wrong)}; use train.compile=false.")
    worst = max(errors, key=errors.__getitem__)
    return {"error": errors[worst], "allowed": allowed[worst]}


def time_step(overrides: Sequence[str], backend: str) -> dict[str, Any]:
    """With the update, at a learning rate of 0 so that the sparsity stays. It leaves out only the data and the log."""
    config, world = _open(overrides, backend)
    while config.model.layers > 1 and not fits(config, 1, memory_gib(world.device)):
        config = replace(config, model=replace(config.model, layers=config.model.layers // 2))
    learner, tokens = _learner(config, world, _random_weights(config, world)), _random_tokens(config)
    nonzeros: list[float] = []

    def step() -> Sequence[Tensor]:
        outcome = learner.accumulate_gradients(tokens, config.sparsity.l1)
        if not outcome.is_finite:
            raise RunError("The step's loss or gradient is not finite.")
        learner.update(outcome, step=1, lr=0.0)
        nonzeros[:] = outcome.nonzeros
        return ()

    for _ in range(_MOST_WARM_UP_STEPS):  # until no new plan needs compiling
        plans = list(learner.planner.plans)
        step()
        if learner.planner.plans == plans:
            break
    if learner.runtime.why_eager:
        raise RunError(f"The step would be timed eagerly, since {learner.runtime.why_eager}.")
    (row,) = Benchmark(world.device, rounds=3).run(Case("step", config.train.step_tokens, {backend: step}))
    return {
        "backend": backend,
        "parameters": config.model.parameters,
        "tokens": row.tokens,
        "active": sum(nonzeros) / len(nonzeros) / config.model.neurons,
        "ms": row.median_ms,
        "peak_bytes": sum(tensor.nbytes for tensor in learner.state()[0].values()) + 1e6 * (row.peak_mb or 0),
    }


def _open(overrides: Sequence[str], backend: str, *more: str) -> tuple[Config, World]:
    config = load_config(*overrides, f"kernels.backend={backend}", *more)
    return config, join(config.train.device, config.train.timeout_minutes)


def _random_weights(config: Config, world: World) -> dict[str, Weight]:
    stock = synthetic_model(config.model, PAPER_DENSITY, config.train.seq_len, world.device)
    for weight in stock.parameters():
        if weight.ndim == 1:  # a norm's ones would hide a kernel that leaves them out; feature 0 sets the sparsity
            weight.detach()[1:].uniform_(0.9, 1.1)
    return lazily(stock.named_parameters())


def _random_tokens(config: Config) -> Tensor:
    shape = (config.train.batch_size, config.train.seq_len + 1)
    return torch.randint(config.model.vocab_size or 0, shape, generator=torch.Generator().manual_seed(0))


def _learner(config: Config, world: World, weights: dict[str, Weight]) -> Learner:
    shape = config.model
    learner = Learner(config, shape, world, resolve_runtime(config, shape, world), eos_id=0)
    fill_weights(learner.model, as_ours(weights, dict(learner.model.named_parameters()), shape.gate_group))
    learner.planner.observe([PAPER_DENSITY * shape.neurons] * shape.layers, [0.0] * shape.layers)
    return learner
