"""`corpus.json`: the manifest of a run's data folder."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import xxhash

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.shards.reader import WHOLE_GROUPS, Sharding, ShardReader
from sparse_llm.data.sources.listing import entries, is_url
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import check_unchanged
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.stream.order import DocumentOrder
from sparse_llm.data.tokenizer import Vocabulary
from sparse_llm.errors import one_line
from sparse_llm.settings import settings_in

FORMAT_VERSION = 3
MANIFEST = "corpus.json"
TOKENIZER = "tokenizer.json"
VALIDATION = "validation.parquet"
_OF_THE_MIX = ("mix", "stages")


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

    def check_unchanged(self, cfg: DataConfig) -> None:
        for index, (part, source) in enumerate(zip(self.parts, cfg.sources(), strict=True)):
            with cfg.blaming(index):
                check_unchanged(part.sources, source, part.streamed, part.takes_tars)
        if self.mix:
            check_unchanged(self.given, cfg, streamed=False)

    def save(self, folder: Path) -> None:
        content = asdict(self, dict_factory=lambda pairs: {k: v for k, v in pairs if v is not None or k == "size"})
        header = {"format_version": FORMAT_VERSION, "checksum": _checksum(content)}
        (folder / MANIFEST).write_text(json.dumps(header | content, indent=1) + "\n")


def settings_of(cfg: DataConfig) -> dict[str, Any]:
    """The config values that determine the tokens.

    Local paths are left out, because the files themselves are pinned.
    """
    keys = [
        key for key, setting in settings_in(DataConfig).items() if not setting.may_change and key not in _OF_THE_MIX
    ]
    settings = {key: getattr(cfg, key) for key in keys}
    for key in ("files", "validation_files"):
        settings[key] = [entry for entry in entries(settings[key], f"data.{key}") if is_url(entry)]
    return settings


def mix_of(cfg: DataConfig) -> dict[str, Any] | None:
    return cfg.mix and {"shares": cfg.shares(), "validation_files": settings_of(cfg)["validation_files"]}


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
        if (version := content.pop("format_version")) not in range(1, FORMAT_VERSION + 1):
            raise DataError(
                f"{path} has format {version} and this sparse-llm reads up to {FORMAT_VERSION}; "
                "resume with the version that began the run."
            )
        if content.pop("checksum") != _checksum(content):
            raise ValueError(f"{MANIFEST} fails its checksum")
        manifest = _parsed(_from_format_1(content) if version == 1 else content)
        _check_files(manifest, folder)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DataError(f"{folder} is damaged ({one_line(error)}); restore it, or delete it to rebuild it.") from None
    # The folder serves any weights.
    before, now = (mix and mix | {"shares": len(mix["shares"])} for mix in (manifest.mix, mix_of(cfg)))
    changed = [] if before == now else [f"data.mix was {manifest.mix}"]
    for part, source in () if changed else zip(manifest.parts, cfg.sources(), strict=True):
        settings = settings_of(source)
        changed += [f"data.{key} was {then}" for key, then in part.settings.items() if settings.get(key) != then]
    if changed:
        raise DataError(f"{folder} was prepared when {', '.join(changed)}; set that again or use a new run.dir.")
    return manifest


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    rest = {"tokenizer": {"eos_token": content.pop("eos_token")}, "digests": content.pop("digests"), "given": []}
    return {"parts": [content | {"takes_tars": False}], **rest}


def _parsed(content: dict[str, Any]) -> Manifest:
    def with_files(fields: dict[str, Any], *keys: str) -> dict[str, Any]:
        return fields | {key: [SourceFile(**file) for file in fields[key]] for key in keys}

    def with_sharding(part: dict[str, Any]) -> dict[str, Any]:
        part.pop("ends_in_chats", None)  # of format 2
        return part | {"sharding": Sharding(**part["sharding"]) if "sharding" in part else WHOLE_GROUPS}

    parts = [Part(**with_sharding(with_files(part, "sources", "train"))) for part in content["parts"]]
    return Manifest(**with_files(content | {"parts": parts}, "given"))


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
