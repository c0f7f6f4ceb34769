"""Lists a data set on the Hugging Face hub, pinned to the commit that its revision names now."""

import re
from typing import Any
from urllib.parse import quote, unquote

from fsspec.utils import glob_translate

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.listing import data_files
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.source_file import SourceFile

_SPLIT_WORDS = ("train", "validation", "valid", "val", "dev", "test")


def list_subset(network: Network, repo: str, cfg: DataConfig) -> list[SourceFile]:
    """The files of a subset and split, as the `configs` of the data set's card give them."""
    info = _info(network, repo, cfg.revision)
    configs = (info.get("cardData") or {}).get("configs")
    if configs:
        patterns = _patterns(_choose_config(configs, repo, cfg.subset), repo, cfg.split)
    elif cfg.subset not in (None, "default"):
        raise DataError(f"data.subset={cfg.subset}: {repo} has no subsets; set data.subset=null.")
    else:
        patterns = ["**"]
    files = _list_matches(network, repo, info["sha"], patterns, any_suffix=cfg.format is not None)
    if all(pattern.endswith("**") for pattern in patterns) and not _declares_splits(configs):
        files = _split_by_name(files, repo, cfg.split)
    return files


def list_url(network: Network, url: str, any_suffix: bool) -> list[SourceFile]:
    match = re.fullmatch(r"hf://datasets/([\w.-]+/[\w.-]+)(?:@([^/]+))?(?:/(.*?))?/?", url)
    if not match:
        raise DataError(f"{url} is not a hub URL; write it as hf://datasets/OWNER/NAME[@REVISION]/PATH.")
    repo, revision, pattern = match.groups()
    commit = _info(network, repo, unquote(revision or "main"))["sha"]
    return _list_matches(network, repo, commit, [pattern, f"{pattern}/**"] if pattern else ["**"], any_suffix)


def _info(network: Network, repo: str, revision: str) -> dict[str, Any]:
    url = f"{network.endpoint}/api/datasets/{repo}/revision/{quote(revision, safe='')}?expand=sha&expand=cardData"
    info, _ = network.json(url)
    if not isinstance(info, dict) or "sha" not in info:
        raise DataError(f"{network.endpoint} gave no commit for {repo}; check data.endpoint and HF_ENDPOINT.")
    return info


def _choose_config(configs: list[dict[str, Any]], repo: str, subset: str | None) -> dict[str, Any]:
    for config in configs:
        is_default = len(configs) == 1 or config.get("default") or config["config_name"] == "default"
        if config["config_name"] == subset or (subset is None and is_default):
            return config
    names = [str(config["config_name"]) for config in configs]
    listed = ", ".join(names[:10]) + (f" or {len(names) - 10} more" if len(names) > 10 else "")
    raise DataError(f"data.subset={subset or 'null'} is not a subset of {repo}; use one of {listed}.")


def _declares_splits(configs: list[dict[str, Any]] | None) -> bool:
    return any(config.get("data_files") for config in configs or [])


def _patterns(config: dict[str, Any], repo: str, split: str) -> list[str]:
    declared = _as_list(config.get("data_files") or "**")
    if isinstance(declared[0], dict):
        splits = {entry["split"]: _as_list(entry["path"]) for entry in declared}
    else:
        splits = {"train" if config.get("data_files") else split: declared}
    if split not in splits:
        raise DataError(f"data.split={split} is not a split of {repo}; use one of {', '.join(splits)}.")
    folder = config.get("data_dir")
    return [(f"{folder.rstrip('/')}/{path}" if folder else path).removeprefix("./") for path in splits[split]]


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _split_by_name(files: list[SourceFile], repo: str, split: str) -> list[SourceFile]:
    """Without a card that says so, the hub tells splits by words in the paths; files with none are `train`."""
    words = [set(re.split(r"[^a-z]+", file.path.lower())) for file in files]
    if named := [file for file, found in zip(files, words, strict=True) if split in found]:
        return named
    if split == "train" and not any(found.intersection(_SPLIT_WORDS) for found in words):
        return files
    raise DataError(f"data.split={split} names no file of {repo}; use data=local data.files=hf://datasets/{repo}/PATH.")


def _list_matches(network: Network, repo: str, commit: str, patterns: list[str], any_suffix: bool) -> list[SourceFile]:
    # Only the folders that the patterns start with are listed: the whole of a large repository takes many pages.
    folders = {re.split(r"[*?\[]", pattern)[0].rpartition("/")[0] for pattern in patterns}
    wanted = re.compile("|".join(glob_translate(pattern) for pattern in patterns))
    sizes: dict[str, int] = {}
    for folder in sorted(folders):
        if any(other != folder and (not other or folder.startswith(f"{other}/")) for other in folders):
            continue
        tree = f"{network.endpoint}/api/datasets/{repo}/tree/{commit}/{quote(folder, safe='')}".rstrip("/")
        url: str | None = f"{tree}?recursive=true&expand=false"
        while url:
            page, url = network.json(url)
            sizes |= {item["path"]: item["size"] for item in page if item["type"] == "file"}
    visible = [path for path in sorted(sizes) if wanted.match(path) and "/." not in f"/{path}"]
    if not (paths := data_files(visible, any_suffix)):
        raise DataError(f"{repo} has no data file that matches {patterns[0]}; check the path, or set data.format.")
    return [SourceFile(path, sizes[path], repo, commit) for path in paths]
