"""`corpus.json`: the manifest of a run's data folder."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import xxhash
from pydantic import TypeAdapter

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.shards.reader import WHOLE_GROUPS, Sharding, ShardReader
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import find_files
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.stream.order import DocumentOrder
from sparse_llm.data.tokenizer import Vocabulary
from sparse_llm.errors import one_line, without_secrets

FORMAT_VERSION = 4
MANIFEST, MOVED = "corpus.json", "moved.json"
TOKENIZER = "tokenizer.json"
VALIDATION = "validation.parquet"


@dataclass
class Part:
    """One data source: the only one, or one entry of `data.mix`."""

    settings: dict[str, Any]
    sources: list[SourceFile]  # training and validation files as they were first seen
    streamed: bool
    train: list[SourceFile]  # the source files if streamed, otherwise the copied shards in the data folder
    pieces: list[int]  # the number of pieces in each file of `train`
    empty_documents: int
    validation: str = VALIDATION  # the file with this source's held-out documents
    tokens: int | None = None  # estimated tokens per epoch; only in a mixture
    chats: bool = False
    takes_tars: bool = True  # format 1 ignored tar files in a folder
    sharding: Sharding = WHOLE_GROUPS

    def order(
        self, cfg: DataConfig, folder: Path, network: Network, vocabulary: Vocabulary | None, seed: int, lanes: int = 8
    ) -> DocumentOrder:
        files = self.train if self.streamed else [replace(file, path=str(folder / file.path)) for file in self.train]
        shards = ShardReader(cfg if self.streamed else DataConfig(), network, self.sharding, vocabulary, lanes)
        return DocumentOrder(files, self.pieces, shards, seed)


@dataclass
class Manifest:
    parts: list[Part]
    mix: dict[str, Any] | None = None  # the first token fractions, and the settings of the mixture as a whole
    tokenizer: dict[str, Any] = field(default_factory=dict)  # special tokens and chat templates
    digests: dict[str, str] = field(default_factory=dict)
    given: list[SourceFile] = field(default_factory=list)  # the `validation_files` of a mixture as a whole
    also_held_out: list[int] = field(default_factory=list)  # hashes of held-out text as other sources split it

    def fingerprint(self) -> str:
        """A hash that differs between corpora in which the same saved position would give different tokens."""
        shape = [(file.size, file.revision) for part in self.parts for file in part.train]
        pieces = [count for part in self.parts for count in part.pieces]
        return xxhash.xxh3_64_hexdigest(json.dumps([shape, pieces, self.digests]).encode())

    def find_files(self, cfg: DataConfig) -> dict[str, str]:
        """Raises unless the config names the same content. Returns the new place of each streamed file that has one."""
        moved: dict[str, str] = {}
        for index, (part, source) in enumerate(zip(self.parts, cfg.sources(), strict=True)):
            with cfg.blaming(index):
                places = find_files(part.sources, source, part.streamed, part.takes_tars)
            moved |= {old: new for old, new in places.items() if part.streamed and old != new}
        if self.mix:
            find_files(self.given, cfg, streamed=False)
        return moved

    def save(self, folder: Path) -> None:
        content = asdict(self, dict_factory=lambda pairs: {k: v for k, v in pairs if v is not None or k == "size"})
        header = {"format_version": FORMAT_VERSION, "checksum": _checksum(content)}
        (folder / MANIFEST).write_text(json.dumps(header | content, indent=1) + "\n")


def mix_of(cfg: DataConfig) -> dict[str, Any] | None:
    return {"shares": cfg.shares(), "validation_files": cfg.defining()["validation_files"]} if cfg.mix else None


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()


def load_manifest(folder: Path, cfg: DataConfig, ignoring: Collection[str] = ()) -> Manifest:
    """Reads the manifest and checks it against the folder, and against the config but for the keys `ignoring`."""
    path = folder / MANIFEST
    if not path.exists():
        raise DataError(f"{path} is missing; run.dir must be on a file system that all nodes share.")
    try:
        content = json.loads(path.read_text())
        if (version := content.pop("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise DataError(
                f"{path} has format {version} and this sparse-llm reads up to {FORMAT_VERSION}; "
                "resume with the version that began the run."
            )
        if content.pop("checksum") != _checksum(content):
            raise ValueError(f"{MANIFEST} fails its checksum")
        manifest = TypeAdapter(Manifest).validate_python(_from_format_1(content) if version == 1 else content)
        _check_files(manifest, folder)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DataError(f"{folder} is damaged ({one_line(error)}); restore it, or delete it to rebuild it.") from None
    # The folder serves any weights.
    before, now = (mix and without_secrets(mix) | {"shares": len(mix["shares"])} for mix in (manifest.mix, mix_of(cfg)))
    changed = [] if before == now else [f"data.mix was {manifest.mix}"]
    for part, source in () if changed else zip(manifest.parts, cfg.sources(), strict=True):
        settings, was = without_secrets([source.defining(), part.settings])  # a link may be signed anew
        changed += [
            f"data.{key} was {was[key]}" for key in was if settings.get(key) != was[key] and key not in ignoring
        ]
    if changed:
        raise DataError(f"{folder} was prepared when {', '.join(changed)}", "set that again or use a new run.dir.")
    if (folder / MOVED).exists():
        moved = json.loads((folder / MOVED).read_bytes())
        for part in manifest.parts:
            part.train = [file.moved_to(moved.get(file.path, file.path)) for file in part.train]
    return manifest


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    rest = {"tokenizer": {"eos_token": content.pop("eos_token")}, "digests": content.pop("digests"), "given": []}
    return {"parts": [content | {"takes_tars": False}], **rest}


def _check_files(manifest: Manifest, folder: Path) -> None:
    for name, digest in manifest.digests.items():
        if file_digest(folder / name) != digest:
            raise ValueError(f"{name} fails its checksum")
    for part in manifest.parts:
        # Only the size is checked here. Parquet pages carry checksums, which are verified as they are read.
        for shard in () if part.streamed else part.train:
            if (folder / shard.path).stat().st_size != shard.size:
                raise ValueError(f"{shard.path} has the wrong size")


def _checksum(content: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(content, sort_keys=True).encode())
