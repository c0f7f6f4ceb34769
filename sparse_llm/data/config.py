"""The `data` group of the config."""

import codecs
import re
from dataclasses import dataclass
from typing import Any

from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.kinds import FORMATS
from sparse_llm.data.sources.listing import entries, is_url, local_matches

# These never change the tokens, so a run may resume with other values.
RESUME_FREE_KEYS = ("endpoint", "retries", "backoff", "timeout", "connections", "prefetch")

# Far above any book (War and Peace has about 3 million), and low enough to catch a whole corpus read as one document.
MAX_DOCUMENT_CHARS = 50_000_000


@dataclass
class DataConfig:
    name: str = "sample"

    files: Any = None  # a file, folder, glob or URL, or a list of them
    validation_files: Any = None
    validation_documents: int = 2048
    stream: bool | None = None

    repo: str | None = None
    subset: str | None = None
    split: str = "train"
    revision: str = "main"

    text_column: str = "text"
    format: str | None = None
    encoding: str | None = None
    text_unit: str = "file"
    csv_quotes: bool = True
    section_chars: int | None = None

    tokenizer: str | None = None
    vocab_size: int = 4096

    lanes: int = 128

    endpoint: str | None = None
    retries: int = 10
    backoff: float = 1.0
    timeout: float = 20.0
    connections: int = 8
    prefetch: int = 8

    def check(self) -> None:
        """Refuse bad values and missing files, without touching the network."""
        self.check_values()
        self._check_source()
        for key in ("files", "validation_files"):
            for entry in entries(getattr(self, key), f"data.{key}"):
                if not is_url(entry):
                    local_matches(entry, f"data.{key}", any_suffix=self.format is not None)

    def check_values(self) -> None:
        # A byte-level BPE needs its 256 bytes and the end-of-text token.
        minimums = {"vocab_size": 257, "validation_documents": 1, "lanes": 1, "connections": 1, "prefetch": 1}
        for key, least in {**minimums, "retries": 0, "backoff": 0}.items():
            if not getattr(self, key) >= least:
                raise DataError(f"data.{key}={getattr(self, key)} is too small; use at least {least}.")
        if self.section_chars is not None and self.section_chars < 16:
            raise DataError(f"data.section_chars={self.section_chars} is too small; use at least 16, or null.")
        if not self.timeout > 0:
            raise DataError(f"data.timeout={self.timeout} is too small; use a positive number of seconds.")
        if self.endpoint is not None and not re.fullmatch(r"https?://[\w.\[\]:-]+(/\S*)?", self.endpoint):
            raise DataError(f"data.endpoint={self.endpoint} is not a URL; write it as https://HOST.")
        if not self.text_column.strip():
            raise DataError("data.text_column is empty; name the column that holds the text.")
        if self.text_unit not in ("file", "paragraph", "line"):
            raise DataError(f"data.text_unit={self.text_unit} is unknown; use file, paragraph or line.")
        formats = sorted(set(FORMATS.values()))
        if self.format is not None and self.format not in formats:
            raise DataError(f"data.format={self.format} is unknown; use one of {', '.join(formats)}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise DataError(f"data.encoding={self.encoding} is unknown; use a name such as cp1252.") from None

    def _check_source(self) -> None:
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
