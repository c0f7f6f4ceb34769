"""`train.plan_gpu`: whether a run fits a kind of GPU, and its FLOPs, hours and disk. Every figure is an estimate."""

from dataclasses import replace

from sparse_llm.config.schema import Config
from sparse_llm.errors import ConfigError
from sparse_llm.ops.break_even import GPU_BREAK_EVEN, gpu_break_even
from sparse_llm.ops.plan import MARGIN
from sparse_llm.sparsity.controller import target_warning
from sparse_llm.training.estimates.gpus import GPUS
from sparse_llm.training.estimates.memory import GIB, advice, checkpoint_bytes, fits, micro_batch_sizes

_MFU = 0.4
_MLP_SPEED_UPS = (1.56, 1.81)  # in training, by the model of an H100 in docs/cuda.md


def plan_for_gpu(config: Config, ranks: int, name: str) -> list[str]:
    if (gpu := GPUS.get(name.lower())) is None:
        raise ConfigError(f"train.plan_gpu={name} is not a GPU that we have figures for; use one of {', '.join(GPUS)}.")
    train = config.train
    sized = {size: replace(train, micro_batch_size=size) for size in micro_batch_sizes(config, ranks)}
    largest = next((size for size, each in sized.items() if fits(replace(config, train=each), ranks, gpu.gib)), None)
    verdict = "fits" if fits(config, ranks, gpu.gib) else f"does not fit. {advice(config, ranks, gpu.gib)}"
    flops = train.steps * train.step_tokens * config.model.flops_per_token(train.seq_len)
    hours = flops / (_MFU * gpu.tflops * 1e12 * ranks) / 3600
    timing = f"about {hours:,.1f} hours, or {hours * ranks:,.0f} GPU-hours"
    return [
        f"plan          for {ranks} x {gpu.words} with {gpu.gib:g} GiB each; WORLD_SIZE=N plans for N GPUs",
        f"fit           {verdict}",
        f"micro-batch   the largest that fits is train.micro_batch_size={largest}" if largest else "micro-batch   none",
        f"compute       {flops:.3g} FLOPs, counted as dense",
        f"time          {timing}, if dense at an assumed {_MFU:.0%} MFU in bf16",
        f"disk          {_disk(config)}",
        f"sparsity      {_saving(config)}",
    ]


def _disk(config: Config) -> str:
    train, checkpoint, each = config.train, config.checkpoint, checkpoint_bytes(config) / GIB
    count = -(-train.steps // checkpoint.every) if checkpoint.every else 1
    # One more while the next is written, and under WSD the one from before the decay.
    count = min(count, (checkpoint.keep or count) + 1) + (train.schedule == "wsd")
    count += train.steps // checkpoint.keep_every if checkpoint.keep_every and checkpoint.keep else 0
    model = 4 * config.model.parameters / GIB
    return f"about {count * each + model:,.1f} GiB: {count:,} checkpoints of {each:,.1f} and a model of {model:,.1f}"


def _saving(config: Config) -> str:
    shape = config.model
    if config.why_dense or config.kernels.backend == "dense" or not config.sparsity.l1:
        return "no saving, since every layer will run dense"
    if warning := target_warning(config.sparsity.target, limit := gpu_break_even(shape.neurons, shape.gate_group)):
        return f"no saving. {warning}"
    if shape.gate_group > 1:
        return f"not estimated for a shared gate, whose layers run sparse below {limit / MARGIN:.2%} active"
    mlp_flops = 6 * shape.layers * shape.hidden_size * shape.mlp_rows
    low, high = (mlp_flops / shape.flops_per_token(config.train.seq_len) * (1 - 1 / gain) for gain in _MLP_SPEED_UPS)
    return (
        f"an estimate, not a measurement: {low:.0%} to {high:.0%} less time per step once every layer is below "
        f"{GPU_BREAK_EVEN / MARGIN:.2%} active,\n              scaled from a model of the paper's gated MLP on an H100"
    )
