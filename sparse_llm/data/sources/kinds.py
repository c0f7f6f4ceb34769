"""What a file is, by its name."""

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
}
COMPRESSION_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")
_BOOKKEEPING = re.compile(r"(dataset_(infos?|dict)|state|config)\.json|cache-[0-9a-f]{8,}.*\.arrow")
_PAPERS = re.compile(
    r"(readme|licen[cs]e([-_][\w-]+(\.\d)?)?|copying|copyright|notice|citation|changelog|authors|(md5|sha\d+)sums)"
    r"(\.(md|markdown|txt|rst|cff))?"
)
_MEDIA = mimetypes.MimeTypes()  # Python's own table: the system's differs from machine to machine


def format_of(name: str) -> str | None:
    path = PurePosixPath(name.lower())
    if path.suffix in COMPRESSION_SUFFIXES:
        path = path.with_suffix("")
    return FORMATS.get(path.suffix)


def is_numbered(name: str) -> bool:
    """As the shards of a WebDataset are."""
    return re.search(r"\d\.(tar|tgz)[.\w]*$", name.lower()) is not None


def is_bookkeeping(name: str) -> bool:
    """What `datasets` keeps beside a data set's tables, and what its `map` and `filter` leave there."""
    return _BOOKKEEPING.fullmatch(PurePosixPath(name).name.lower()) is not None


def is_about_the_data(name: str) -> bool:
    return _PAPERS.fullmatch(PurePosixPath(name).name.lower()) is not None


def is_media(name: str) -> bool:
    kind = _MEDIA.types_map[True].get(suffix := PurePosixPath(name.lower()).suffix, "")
    return kind.startswith(("image/", "audio/", "video/")) or suffix in (".webp", ".flac", ".ogg", ".mkv")
