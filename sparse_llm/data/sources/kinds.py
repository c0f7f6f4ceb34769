"""Classifies files by name."""

import mimetypes
import re
from pathlib import PurePosixPath

FORMATS = {
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    ".arrow": "arrow",
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "json"),
    ".csv": "csv",
    **dict.fromkeys((".tsv", ".tab"), "tsv"),
    **dict.fromkeys((".txt", ".text", ".md", ".markdown", ".rst"), "text"),
    **dict.fromkeys((".tar", ".tgz"), "tar"),
    **dict.fromkeys((".bin", ".npy", ".ds"), "tokens"),
}
STREAMED_FORMATS = ("parquet", "json", "arrow", "tokens")
COMPRESSION_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")
_DATASETS_METADATA = re.compile(r"(dataset_(infos?|dict)|state|config)\.json|cache-[0-9a-f]{8,}.*\.arrow")
_README_OR_LICENSE = re.compile(
    r"(readme|licen[cs]e([-_][\w-]+(\.\d)?)?|copying|copyright|notice|citation|changelog|authors|(md5|sha\d+)sums"
    r"|datasheet)(\.(md|markdown|txt|rst|cff))?"
)
_BESIDE_TOKENS = re.compile(r"\.(idx|ds\.(index|metadata|loss))$|(?<![a-z])(masks?|labels?|index)[-_.\d]*\.(npy|bin)$")
_MEDIA = mimetypes.MimeTypes()  # Python's own table: the system's differs from machine to machine


def format_of(name: str) -> str | None:
    path = PurePosixPath(name.lower())
    if path.suffix in COMPRESSION_SUFFIXES:
        path = path.with_suffix("")
    return FORMATS.get(path.suffix)


def is_numbered_tar(name: str) -> bool:
    """Whether the name looks like a WebDataset shard, such as `00042.tar`."""
    return re.search(r"\d\.(tar|tgz)[.\w]*$", name.lower()) is not None


def is_token_index(name: str) -> bool:
    """Whether this is a file that Megatron, datatrove or OLMo writes beside a token shard, and that holds no ids."""
    return _BESIDE_TOKENS.search(name.lower()) is not None


def index_path(shard: str) -> str | None:
    """Where a token shard's document boundaries would be. A URL keeps its query."""
    path, count = re.subn(r"\.(bin|ds)(?=\?|$)", lambda end: ".idx" if end[1] == "bin" else ".ds.index", shard, count=1)
    return path if count else None


def is_named_for(name: str, column: str) -> bool:
    """With `text_column=caption`, a WebDataset sample's text is in 001.caption or 001.caption.txt."""
    return column != "text" and column.lower() in PurePosixPath(name.lower()).name.split(".")[1:]


def sample_of(name: str) -> str:
    """In a WebDataset, 001.txt, 001.json and 001.jpg are one sample."""
    folder, _, file = name.rpartition("/")
    return f"{folder}/{file.partition('.')[0]}"


def is_hidden(part: str) -> bool:
    """Whether a file or folder of this name is left by an editor or an operating system."""
    return (part.startswith((".", "~$")) and part != "..") or part == "__MACOSX"


def is_datasets_metadata(name: str) -> bool:
    """Whether this is one of `datasets`' JSON files, or a cache file left by its `map` or `filter`."""
    return _DATASETS_METADATA.fullmatch(PurePosixPath(name).name.lower()) is not None


def is_readme_or_license(name: str) -> bool:
    return _README_OR_LICENSE.fullmatch(PurePosixPath(name).name.lower()) is not None


def is_media(name: str) -> bool:
    kind = _MEDIA.types_map[True].get(suffix := PurePosixPath(name.lower()).suffix, "")
    return kind.startswith(("image/", "audio/", "video/")) or suffix in (".webp", ".flac", ".ogg", ".mkv")
