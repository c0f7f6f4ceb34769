"""The `data` group of the config."""

import codecs
import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from typing_extensions import TypedDict

from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.listing import entries, is_url, local_matches
from sparse_llm.errors import ConfigError
from sparse_llm.settings import MayChange, parse, settings_in

# What one source of a mixture may set. The first it never takes from the keys around the mixture.
_OWN_KEYS = ("files", "validation_files", "repo", "subset")
_SOURCE_KEYS = (
    *_OWN_KEYS,
    *("validation_documents", "stream", "split", "revision"),
    *("text_column", "format", "encoding", "text_unit", "csv_quotes", "section_chars", "token_dtype"),
)

# Far above any book (War and Peace has about 3 million), and low enough to catch a whole corpus read as one document.
MAX_DOCUMENT_CHARS = 50_000_000

_MIX_FORM = "a list of sources, such as '[{files:a/,weight:3},{repo:o/n,weight:1}]'"
_STAGES_FORM = (
    "a list of stages, such as '[{from_step:801,weights:[1,3]}]', with whole steps from 1 and no weight below 0"
)
# Each number stays an int or a float, as it was typed, since a run's name is a hash of its settings.
_Step = Annotated[int | float, Field(ge=1, multiple_of=1)]
_Weight = Annotated[int | float, Field(ge=0)]
_Stage = TypedDict("_Stage", {"from_step": _Step, "weights": list[_Weight]})  # noqa: UP013


@dataclass(frozen=True)
class DataConfig:
    name: str = "sample"

    files: Any = None  # a file, folder, glob or URL, or a list of them
    validation_files: Any = None
    validation_documents: PositiveInt = 2048
    stream: bool | None = None

    repo: str | None = None
    subset: str | None = None
    split: str = "train"
    revision: str = "main"

    text_column: str = "text"
    format: Literal["arrow", "csv", "json", "parquet", "tar", "text", "tokens", "tsv"] | None = None
    encoding: str | None = None
    text_unit: Literal["file", "paragraph", "line"] = "file"
    csv_quotes: bool = True
    section_chars: Annotated[int, Field(ge=16)] | None = None
    token_dtype: Literal["uint8", "uint16", "int16", "uint32", "int32", "int64"] | None = None

    loss_on: Literal["all", "assistant"] = "all"  # of a chat's tokens

    tokenizer: str | None = None  # None trains a byte-level BPE
    vocab_size: Annotated[int, Field(ge=257)] = 4096  # of that BPE, which needs 256 bytes and an end-of-text token

    lanes: PositiveInt = 128

    endpoint: MayChange[str | None] = None
    retries: MayChange[NonNegativeInt] = 10
    backoff: MayChange[NonNegativeFloat] = 1.0
    timeout: MayChange[PositiveFloat] = 20.0
    connections: MayChange[PositiveInt] = 8
    prefetch: MayChange[PositiveInt] = 8

    mix: Annotated[list[dict[str, Any]] | None, Field(min_length=1, title=_MIX_FORM)] = None
    stages: Annotated[list[_Stage] | None, Field(title=_STAGES_FORM)] = None

    def sources(self) -> list["DataConfig"]:
        """Each source as if it were the only one."""
        if self.mix is None:
            return [self]
        # A preset's `stream` is about the repository that the mixture replaces.
        unset: dict[str, Any] = dict.fromkeys(("mix", "stages", *_OWN_KEYS, *["stream"] * bool(self.repo)))
        around = replace(self, **unset)
        own = [{key: value for key, value in entry.items() if key != "weight"} for entry in self.mix]
        return [_parsed(vars(around) | keys | {"name": "hub" if keys.get("repo") else "local"}) for keys in own]

    def shares(self, step: int = 0) -> list[float]:
        """Each source's fraction of the tokens of that step. Step 0 has the weights of `mix` itself."""
        weights = [entry["weight"] for entry in self.mix] if self.mix else [1]
        for stage in self.stages or ():
            weights = stage["weights"] if stage["from_step"] <= step else weights
        return [weight / sum(weights) for weight in weights]

    def defining(self) -> dict[str, Any]:
        """One source's values that determine the tokens. Local paths are left out, since the files are pinned."""
        fixed = {key for key, setting in settings_in(DataConfig).items() if not setting.may_change} - {"mix", "stages"}
        settings = {key: value for key, value in vars(self).items() if key in fixed}
        return settings | {key: list(filter(is_url, entries(settings[key], f"data.{key}"))) for key in _OWN_KEYS[:2]}

    def stage_starts(self) -> list[int]:
        return [int(stage["from_step"]) for stage in self.stages or ()]

    @contextlib.contextmanager
    def blaming(self, source: int) -> Iterator[None]:
        """Errors speak of `data.files` and the like, which in a mixture are the keys of one source."""
        try:
            yield
        except DataError as error:
            raise (type(error)(f"In source {source} of data.mix: {error}") if self.mix else error) from None

    def check(self) -> None:
        """Refuse bad values and missing files, without touching the network."""
        self.check_values()
        if self.mix is None:
            self._check_source()
        else:
            self._check_mix(self.mix)
        for key in ("files", "validation_files"):
            for entry in entries(getattr(self, key), f"data.{key}"):
                if not is_url(entry):
                    local_matches(entry, f"data.{key}", any_suffix=self.format is not None)

    def check_values(self) -> None:
        _parsed(self)
        if self.endpoint is not None and not re.fullmatch(r"https?://[\w.\[\]:-]+(/\S*)?", self.endpoint):
            raise DataError(f"data.endpoint={self.endpoint} is not a URL; write it as https://HOST.")
        if not self.text_column.strip():
            raise DataError("data.text_column is empty; name the column that holds the text.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise DataError(f"data.encoding={self.encoding} is unknown; use a name such as cp1252.") from None

    def _check_mix(self, mix: list[dict[str, Any]]) -> None:
        if self.files or (self.repo and self.name in ("sample", "local", "hub")):
            raise DataError(
                f"data.{'files' if self.files else 'repo'} and data.mix are both set; move it into the mix."
            )
        for index, entry in enumerate(mix):
            with self.blaming(index):
                _check_entry(entry, may_be_idle=bool(self.stages))
        if not any(entry["weight"] for entry in mix):
            raise DataError("All the weights of data.mix are 0; give at least one source a weight above 0.")
        for weights in (stage["weights"] for stage in self.stages or ()):
            if len(weights) != len(mix) or not any(weights):
                raise DataError(f"data.stages has weights:{weights}; give {len(mix)} numbers, and one above 0.")
        if (steps := self.stage_starts()) != sorted(set(steps)):
            raise DataError(f"data.stages begins at the steps {steps}; put them in rising order.")
        for index, source in enumerate(self.sources()):
            with self.blaming(index):
                source.check()

    def _check_source(self) -> None:
        if self.stages is not None:
            raise DataError("data.stages changes the weights of a mixture; name its sources in data.mix.")
        has_files = bool(entries(self.files, "data.files"))
        if self.name == "sample":
            if has_files or self.repo:
                key = "data.files" if has_files else "data.repo"
                raise DataError(f"{key} is not read by data=sample; add data={'local' if has_files else 'hub'}.")
            if self.stream:
                raise DataError("data.stream=true needs parquet files, and data=sample has none; remove it.")
        elif has_files and self.repo:
            raise DataError(f"data.files and data.repo={self.repo} are both set; use data=local for your own files.")
        elif not has_files and not self.repo:
            if self.name == "hub":
                raise DataError("data=hub needs data.repo; add data.repo=OWNER/NAME.")
            raise DataError(f"data={self.name} needs data.files; add data.files=PATH (a file, folder, glob or URL).")
        if self.repo and not re.fullmatch(r"[\w.-]+(/[\w.-]+)?", self.repo):
            raise DataError(f"data.repo={self.repo} is not the name of a hub data set; write it as OWNER/NAME.")


def _parsed(values: object) -> DataConfig:
    try:
        return parse(DataConfig, values, "data.")
    except ConfigError as error:
        raise DataError(str(error)) from None


def _check_entry(entry: dict[str, Any], may_be_idle: bool) -> None:
    weight: Any = entry.get("weight")
    if type(weight) not in (int, float) or not 0 <= weight < math.inf or not (weight or may_be_idle):
        raise DataError(f"its weight is {weight!r}; give a number above 0, as in weight:1, or remove the source.")
    for key in sorted(entry.keys() - {"weight"}):
        if key not in _SOURCE_KEYS:
            raise DataError(f"{key} is not a key of one source; use weight, {', '.join(_SOURCE_KEYS)}.")
    _parsed({key: value for key, value in entry.items() if key != "weight"})
    if not entry.get("files") and not entry.get("repo"):
        raise DataError("it has neither files nor repo; add files:PATH or repo:OWNER/NAME.")
