"""Tells the files that hold a corpus from those that come with it, in a folder, a repository or an archive."""

from collections.abc import Mapping

from sparse_llm.data.sources.kinds import format_of, is_media, is_named_for, is_numbered_tar, is_token_index, sample_of

_IN_SAMPLES = (".json", ".npy")  # what a WebDataset sample may have besides text, media and files of unknown format
_MANY_SAMPLES = 16


def data_and_unknown(sizes: Mapping[str, int], column: str, is_glob: bool) -> tuple[list[str], list[str]]:
    """Returns the data files, and the files of unknown format that might be data too."""
    named = [name for name in sizes if is_named_for(name, column)]
    if named and all(format_of(name) in (None, "text") or name.lower().endswith(_IN_SAMPLES) for name in sizes):
        return named, []
    attached = _attached_to_samples(list(sizes), column)
    names = [name for name in sizes if name not in attached and not is_media(name) and not is_token_index(name)]
    data = [name for name in names if format_of(name)]
    tokens = [name for name in data if format_of(name) == "tokens"]
    text = [name for name in data if format_of(name) != "tokens"]
    unknown = [name for name in names if not format_of(name)]
    # A source is token shards or text. The smaller kind is the other's logs, or a stray array.
    if sum(sizes[name] for name in tokens) > sum(sizes[name] for name in text) or not text:
        return tokens, unknown
    return text if is_glob else _without_stray_archives(text), unknown


def _attached_to_samples(names: list[str], column: str) -> set[str]:
    """The files of WebDataset samples besides their text, which is in 001.txt, or else under a key of 001.json."""
    texts, records = ([name for name in names if name.lower().endswith(end)] for end in (".txt", ".json"))
    with_text, with_record = _samples(texts), _samples(records)
    attached = {name for name in names if name.lower().endswith(".npy") and sample_of(name) in with_text}
    samples = with_text | with_record
    attached |= {name for name in names if format_of(name) is None and sample_of(name) in samples}
    if 2 * len(with_record & with_text) > len(with_record):
        attached |= set(records if column == "text" else texts)
    return attached


def _samples(names: list[str]) -> set[str]:
    """Samples are many or numbered, unlike corpus.txt beside corpus.xml."""
    samples = set(map(sample_of, names))
    return samples if len(samples) >= _MANY_SAMPLES else {name for name in samples if name[-1].isdigit()}


def _without_stray_archives(data: list[str]) -> list[str]:
    """Drops JSON files next to tar shards (their index), and archives next to other data (usually a backup)."""
    if not (tars := [name for name in data if format_of(name) == "tar"]):
        return data
    if not all(map(is_numbered_tar, tars)):
        return [name for name in data if format_of(name) != "tar" or is_numbered_tar(name)] or tars
    return [name for name in data if not name.lower().endswith(".json")]
