"""`export --as-silu`: chooses the scales from the activations, and checks the result before it is written."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from sparse_llm.data.corpus import held_out_documents
from sparse_llm.data.manifest import VALIDATION
from sparse_llm.data.sample import sample_documents
from sparse_llm.model.config import ModelError
from sparse_llm.storage import huggingface, pretrained
from sparse_llm.storage.card import SILU
from sparse_llm.storage.location import Location
from sparse_llm.storage.pretrained import Stored
from sparse_llm.storage.silu.scales import SiluScales

_ROWS, _ROW_TOKENS = 8, 256  # of text. The check takes the first two
_LARGEST = torch.finfo(torch.float16).max / 4  # which leaves room for other text
_MAX_C = 1024  # beyond it fp32 gains nothing that matters, and fp16 and GGUF's block scales lose small weights
_FP32_ERROR = 1e-3
_ROUNDING_FACTOR = 2  # how much further from fp32 the export may be than its source is in the same dtype
_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def to_silu(found: Location, stored: Stored, tokenizer: Any) -> tuple[Stored, SiluScales]:
    """The SiLU model that computes the same. It prints the errors, and raises if they are too large."""
    shape = huggingface.our_config(stored.config, stored.source)
    if shape.activation in SILU:
        raise ModelError(f"{stored.source} is a SiLU model already; leave --as-silu out.")
    if stored.is_edited or (shape.hidden_act, shape.gated) not in (("relu", True), ("relu2", False)):
        block = "an edited model" if stored.is_edited else f"{shape.hidden_act} with{'out' * (not shape.gated)} a gate"
        raise ModelError(
            f"SiLU can stand in for relu with a gate and for relu2 without one, and {stored.source} has {block}; "
            f"leave --as-silu out."
        )
    rows = _rows(found, tokenizer, stored.config).to(pretrained.choose_device(None))
    c, down = zip(*_factors(stored, rows), strict=True)
    scales = SiluScales("relu" if shape.gated else "relu2", list(c), list(down))
    metadata = huggingface.source_metadata_of(stored.config, None)
    if not shape.gated:
        metadata.config["model_type"] = "llama"
    context = stored.config.max_position_embeddings
    fields = huggingface.stock_config(replace(shape, gated=True, activation="silu"), context, metadata)
    silu = Stored(stored.source, pretrained.config_of(fields, stored.source), scales.apply(stored.weights))
    print(f"c is {min(c)} in every layer." if len(set(c)) == 1 else f"c is from {min(c)} to {max(c)}, by layer.")
    _check(stored, silu, rows[:2])
    return silu, scales


def _rows(found: Location, tokenizer: Any, config: Any) -> Tensor:
    """The run's held-out text, or else the built-in one. The last row is random tokens."""
    has_text = found.run is not None and (found.run.data / VALIDATION).exists()
    texts = held_out_documents(found.run.data) if found.run and has_text else sample_documents()
    ends = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
    stream = (token for text in texts for token in (*tokenizer.encode(text, verbose=False), *ends))
    length = min(_ROW_TOKENS, config.max_position_embeddings)
    ids = torch.tensor(list(islice(stream, _ROWS * length)))
    noise = torch.randint(min(len(tokenizer), config.vocab_size), (length,), generator=torch.Generator().manual_seed(0))
    return torch.cat([ids[torch.arange(_ROWS * length) % len(ids)], noise]).view(-1, length)


def _factors(stored: Stored, rows: Tensor) -> Iterator[tuple[int, int]]:
    """For each layer, c and the divisor of `down`. The gate's output grows by the first, and h by the second."""
    model, peaks = pretrained.stock_model(stored, torch.float32).to(rows.device), dict[nn.Module, Tensor]()

    def note(linear: nn.Module, values: Tensor) -> None:
        peaks[linear] = torch.maximum(peaks.get(linear, values.new_zeros(())), values.abs().max())

    pairs = [(getattr(mlp, "gate_proj", mlp.up_proj), mlp.down_proj) for mlp in (one.mlp for one in model.model.layers)]
    with torch.no_grad():
        for gate, down in pairs:
            note(gate, gate.weight)
            gate.register_forward_hook(lambda linear, _, output: note(linear, output))
            down.register_forward_pre_hook(lambda linear, inputs: note(linear, inputs[0]))
        for row in rows:
            model.model(row[None], use_cache=False)
    if not all(peak.isfinite() for peak in peaks.values()):
        raise ModelError(f"{stored.source} has activations that are not finite; export an earlier checkpoint.")
    for gate, down in pairs:
        c = _power_of_two(_MAX_C, float(peaks[gate]))
        yield c, _power_of_two(math.sqrt(c), float(peaks[down]))


def _power_of_two(limit: float, peak: float) -> int:
    """The largest up to `limit` by which `peak` can be multiplied in fp16."""
    return 2 ** max(0, math.floor(math.log2(min(limit, _LARGEST / peak if peak else limit))))


def _check(source: Stored, silu: Stored, rows: Tensor) -> None:
    exact = _logits(source, torch.float32, rows)

    def error(stored: Stored, dtype: torch.dtype) -> float:
        return float((_logits(stored, dtype, rows) - exact).norm() / exact.norm())

    print(f"Relative error of the logits against the source in fp32, on {rows.numel():,} tokens:")
    for name, dtype in _DTYPES.items():
        own, before = error(silu, dtype), 0.0 if dtype == torch.float32 else error(source, dtype)
        print(f"  {name}  {own:.1e}" + (f", and {before:.1e} for the source in {name}" if before else ""), flush=True)
        if not math.isfinite(before):
            print(f"Warning: the source itself overflows in {name}, so serve it in another dtype.")
        elif not own <= max(_FP32_ERROR, _ROUNDING_FACTOR * before):
            raise ModelError(f"As SiLU this model has an error of {own:.1e} in {name}; leave --as-silu out.")


@torch.no_grad()
def _logits(stored: Stored, dtype: torch.dtype, rows: Tensor) -> Tensor:
    model = pretrained.stock_model(stored, dtype).to(rows.device)
    for linear in (module for module in model.modules() if isinstance(module, nn.Linear)):
        linear.forward = partial(_summed_in_fp32, linear)  # type: ignore[method-assign]
    return model(rows, use_cache=False).logits.float()


def _summed_in_fp32(linear: nn.Linear, x: Tensor) -> Tensor:
    """As a GPU computes it. Most CPUs' own 16-bit GEMMs are many times slower."""
    bias = None if linear.bias is None else linear.bias.float()
    return F.linear(x.float(), linear.weight.float(), bias).to(x.dtype)
