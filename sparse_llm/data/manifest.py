"""`corpus.json`: what a run's data folder holds."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import xxhash

from sparse_llm.data.config import RESUME_FREE_KEYS, DataConfig
from sparse_llm.data.errors import DataError, one_line
from sparse_llm.data.sources.listing import entries, is_url
from sparse_llm.data.sources.source_file import SourceFile

FORMAT_VERSION = 1
MANIFEST = "corpus.json"
TOKENIZER = "tokenizer.json"
VALIDATION = "validation.parquet"


@dataclass
class Manifest:
    settings: dict[str, Any]
    sources: list[SourceFile]  # training and validation files as they were first seen
    streamed: bool
    train: list[SourceFile]  # the sources themselves if streamed, otherwise shards in the folder
    pieces: list[int]  # for each of `train`
    empty_documents: int
    eos_token: str
    digests: dict[str, str]

    def train_files(self, folder: Path) -> list[SourceFile]:
        return self.train if self.streamed else [replace(file, path=str(folder / file.path)) for file in self.train]

    def fingerprint(self) -> str:
        """Tells apart corpora on which a saved position would mean other tokens."""
        shape = [(file.size, file.revision) for file in self.train]
        return xxhash.xxh3_64_hexdigest(json.dumps([shape, self.pieces, self.digests]).encode())

    def save(self, folder: Path) -> None:
        content = asdict(self, dict_factory=lambda pairs: {k: v for k, v in pairs if v is not None or k == "size"})
        header = {"format_version": FORMAT_VERSION, "checksum": _checksum(content)}
        (folder / MANIFEST).write_text(json.dumps(header | content, indent=1) + "\n")


def settings_of(cfg: DataConfig) -> dict[str, Any]:
    """The config values that decide the tokens. Local files are pinned by themselves, however they are spelled."""
    settings = {key: value for key, value in vars(cfg).items() if key not in RESUME_FREE_KEYS}
    for key in ("files", "validation_files"):
        settings[key] = [entry for entry in entries(settings[key], f"data.{key}") if is_url(entry)]
    return settings


def file_digest(path: Path) -> str:
    digest = xxhash.xxh3_128()
    with path.open("rb") as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    return digest.hexdigest()


def load_manifest(folder: Path, cfg: DataConfig) -> Manifest:
    """Reads the manifest and checks it against the folder and the config."""
    path = folder / MANIFEST
    if not path.exists():
        raise DataError(f"{path} is missing; run.dir must be on a file system that all nodes share.")
    try:
        content = json.loads(path.read_text())
        if (version := content.pop("format_version")) != FORMAT_VERSION:
            raise DataError(
                f"{path} has format {version} and this sparse-llm reads {FORMAT_VERSION}; "
                "resume with the version that began the run."
            )
        if content.pop("checksum") != _checksum(content):
            raise ValueError(f"{MANIFEST} fails its checksum")
        for key in ("sources", "train"):
            content[key] = [SourceFile(**file) for file in content[key]]
        manifest = Manifest(**content)
        _check_files(manifest, folder)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DataError(f"{folder} is damaged ({one_line(error)}); restore it, or delete it to rebuild it.") from None
    now = settings_of(cfg)
    if changed := [f"data.{key} was {then}" for key, then in manifest.settings.items() if now.get(key) != then]:
        raise DataError(f"{folder} was prepared when {', '.join(changed)}; set that again or use a new run.dir.")
    return manifest


def _check_files(manifest: Manifest, folder: Path) -> None:
    for name, digest in manifest.digests.items():
        if file_digest(folder / name) != digest:
            raise ValueError(f"{name} fails its checksum")
    if not manifest.streamed:
        for shard in manifest.train:  # their pages carry checksums, which are verified as they are read
            if (folder / shard.path).stat().st_size != shard.size:
                raise ValueError(f"{shard.path} has the wrong size")


def _checksum(content: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(content, sort_keys=True).encode())
