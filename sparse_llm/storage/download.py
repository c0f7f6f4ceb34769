"""Fetches a model from the hub: its config, its tokenizer and its safetensors."""

import contextlib
from pathlib import Path

from sparse_llm.errors import one_line
from sparse_llm.model.config import ModelError
from sparse_llm.storage.weights import INDEX, SINGLE_FILE, weight_files

VOCABULARIES = ("tokenizer.json", "tokenizer.model", "vocab.json")
_SMALL_FILES = [
    *VOCABULARIES,
    *("config.json", "generation_config.json", "merges.txt", "chat_template.jinja"),
    *("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"),
]


def download(hub_id: str, weights: bool = True) -> Path:
    """Downloads files by name, as transformers does, so a mirror need not list them. Offline, uses the cache."""
    try:
        return _download(hub_id, weights)
    except Exception as error:  # the client raises its own errors, and its HTTP library's
        raise ModelError(
            f"{hub_id} is not a folder, and its download from the hub failed ({one_line(error)}); "
            "check the name and network."
        ) from error


def _download(hub_id: str, weights: bool) -> Path:
    from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url, list_repo_tree
    from huggingface_hub.errors import EntryNotFoundError, HfHubHTTPError

    # Probe the hub once. Otherwise each file would wait out an outage, or the outage would look like a missing file.
    unreachable = None
    try:
        get_hf_file_metadata(hf_hub_url(hub_id, "config.json"))
    except Exception as error:
        unreachable = None if isinstance(error, EntryNotFoundError) else error
    snapshots = set()

    def fetch(name: str) -> bool:
        try:
            path = hf_hub_download(hub_id, name, local_files_only=unreachable is not None)
        except EntryNotFoundError as error:
            if unreachable or _status(error) in (403, 404) or _status(error.__cause__) in (403, 404):
                return False
            raise
        snapshots.add(Path(path.removesuffix(name)))
        return True

    if not any(list(map(fetch, _SMALL_FILES))):
        raise unreachable or FileNotFoundError("it has neither a config nor a tokenizer")
    if not unreachable and (next(iter(snapshots)) / "chat_template.jinja").exists():
        with contextlib.suppress(HfHubHTTPError):  # no such folder, or a mirror that lists nothing
            for entry in list_repo_tree(hub_id, "additional_chat_templates"):
                if entry.path.endswith(".jinja"):
                    fetch(entry.path)
    if weights and not fetch(SINGLE_FILE):
        shards = weight_files(next(iter(snapshots))) if fetch(INDEX) else [SINGLE_FILE]
        if not all(map(fetch, shards)) and unreachable:
            raise unreachable
    if len(snapshots) > 1:
        raise OSError("it changed during the download")
    return snapshots.pop()


def _status(error: BaseException | None) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)
