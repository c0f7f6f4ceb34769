"""The result of an analysis, stored as analysis.json. It does not import torch, so that reports start quickly."""

import json
import statistics
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from sparse_llm.durable import write_atomically
from sparse_llm.errors import SparseLlmError

FORMAT = 1


class AnalysisError(SparseLlmError):
    """One line that names the cause and the way out."""


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Layer(_Record):
    neurons: int = Field(gt=0)
    mean_nonzeros: float
    max_nonzeros: int
    dead_neurons: int
    dense_seconds: float | None = Field(default=None, gt=0)
    sparse_seconds: float | None = Field(default=None, gt=0)

    @property
    def speedup(self) -> float | None:
        return self.dense_seconds / self.sparse_seconds if self.dense_seconds and self.sparse_seconds else None


class Token(_Record):
    id: int
    text: str
    count: int
    nonzeros: float  # here and below, a mean over layers


class Piece(_Record):
    """One token of the passage, or several tokens that together form a character."""

    text: str
    nonzeros: float


class Timing(_Record):
    backend: str
    hardware: str
    tokens: int


class Analysis(_Record):
    format: int = FORMAT
    model: str
    step: int | None
    text: str
    tokens: int
    seq_len: int
    dtype: str
    timing: Timing | None
    layers: list[Layer] = Field(min_length=1)
    correlation: float | None
    min_count: int
    most_active: list[Token]
    least_active: list[Token]
    position_nonzeros: list[float] = Field(min_length=1)
    passage: list[Piece] = Field(min_length=1)

    @property
    def nonzeros(self) -> float:
        return statistics.fmean(layer.mean_nonzeros for layer in self.layers)

    @property
    def active_fraction(self) -> float:
        return self.nonzeros / statistics.fmean(layer.neurons for layer in self.layers)

    @property
    def dead_fraction(self) -> float:
        return sum(layer.dead_neurons for layer in self.layers) / sum(layer.neurons for layer in self.layers)

    @property
    def speedup(self) -> float | None:
        """The speed-up of all the MLPs together."""
        sparse = sum(layer.sparse_seconds or 0 for layer in self.layers)
        return sum(layer.dense_seconds or 0 for layer in self.layers) / sparse if sparse else None


def speed_correlation(layers: list[Layer]) -> float | None:
    """Pearson's r of mean non-zeros and speed-up. Two layers would always give 1 or -1, so it takes three."""
    speedups = [layer.speedup for layer in layers if layer.speedup is not None]
    nonzeros = [layer.mean_nonzeros for layer in layers]
    if len(speedups) < 3 or len(set(speedups)) == 1 or len(set(nonzeros)) == 1:
        return None
    return statistics.correlation(nonzeros, speedups)


def write_analysis(analysis: Analysis, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, analysis.model_dump_json(indent=1) + "\n")
    except OSError as error:
        raise AnalysisError(
            f"{path} cannot be written ({error.strerror}); give `sparse-llm analyze` another --output."
        ) from None


def read_analysis(path: Path) -> Analysis:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise AnalysisError(
                f"{path.name} has format {stored['format']}, and this version reads {FORMAT}; upgrade sparse-llm."
            )
        return Analysis.model_validate(stored)
    except (OSError, ValueError, KeyError, TypeError):
        raise AnalysisError(f"{path.name} is damaged; run `sparse-llm analyze` on the run again.") from None
