"""Lists a data set on the Hugging Face hub, pinned to the commit that its revision currently points to."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from huggingface_hub import constants, snapshot_download

from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.declared import card_configs, card_patterns, matching
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.sources.splits import Listing


def list_repo(network: Network, repo: str, revision: str, subset: str | None, split: str) -> tuple[Listing, SourceFile]:
    """Returns a subset's files, and the folder that their names are relative to."""
    info = _info(network, repo, revision)
    # The card's patterns narrow the listing, which takes many requests for the whole of a large repository.
    patterns, is_split = card_patterns((info.get("cardData") or {}).get("configs"), repo, subset, split)
    sizes = _list_matches(network, repo, info["sha"], patterns)
    sizes.pop("README.md", None)
    folder = SourceFile("", None, repo, info["sha"])
    return _listing(network, repo, f"hf://datasets/{repo}@{info['sha']}/", folder, sizes, is_split=is_split), folder


def list_url(network: Network, url: str) -> tuple[Listing, SourceFile]:
    match = re.fullmatch(r"(hf://datasets/([\w.-]+/[\w.-]+)(?:@([^/]+))?)(?:/(.*?))?/?", url)
    if not match:
        raise DataError(f"{url} is not a hub URL; write it as hf://datasets/OWNER/NAME[@REVISION]/PATH.")
    start, repo, revision, pattern = match.groups()
    commit = _info(network, repo, unquote(revision or "main"))["sha"]
    sizes = _list_matches(network, repo, commit, [pattern, f"{pattern}/**"] if pattern else ["**"])
    is_glob = bool(pattern) and not all(path.startswith(f"{pattern}/") for path in sizes)
    root = _fixed_folder(pattern) if is_glob else pattern
    folder = SourceFile(f"{root}/" if root else "", None, repo, commit)
    sizes = {path.removeprefix(folder.path): size for path, size in sizes.items()}
    return _listing(network, url, f"{start}/{folder.path}", folder, sizes, is_glob=is_glob), folder


def _listing(
    network: Network, place: str, root: str, folder: SourceFile, sizes: dict[str, int], **kind: bool
) -> Listing:
    def read(name: str) -> str:
        file = replace(folder, path=folder.path + name)
        return Path(path).read_text("utf-8") if (path := file.on_disk()) else network.text(file.url(network.endpoint))

    return Listing(place, root, sizes, read, **kind)


def _snapshot(repo: str, revision: str) -> Path:
    try:
        return Path(snapshot_download(repo, repo_type="dataset", revision=revision, local_files_only=True))
    except (OSError, ValueError):
        way_out = f"unset it, or first run `hf download --repo-type dataset {repo}`."
        raise DataError(f"{repo} is not in the hub's cache, and HF_HUB_OFFLINE is set", way_out) from None


def _info(network: Network, repo: str, revision: str) -> dict[str, Any]:
    if constants.HF_HUB_OFFLINE:
        card = _snapshot(repo, revision) / "README.md"
        return {
            "sha": card.parent.name,
            "cardData": {"configs": card.exists() and card_configs(card.read_text("utf-8"))},
        }
    url = f"{network.endpoint}/api/datasets/{repo}/revision/{quote(revision, safe='')}?expand=sha&expand=cardData"
    info, _ = network.json(url)
    if not isinstance(info, dict) or "sha" not in info:
        raise DataError(f"{network.endpoint} gave no commit for {repo}; check data.endpoint and HF_ENDPOINT.")
    return info


def _fixed_folder(pattern: str) -> str:
    return re.split(r"[*?\[]", pattern)[0].rpartition("/")[0]


def _list_matches(network: Network, repo: str, commit: str, patterns: list[str]) -> dict[str, int]:
    folders = set(map(_fixed_folder, patterns))
    sizes: dict[str, int] = {}
    if constants.HF_HUB_OFFLINE:
        root, folders = _snapshot(repo, commit), set()
        sizes = {str(path.relative_to(root)): path.stat().st_size for path in root.rglob("*") if path.is_file()}
    for folder in sorted(folders):
        if any(other != folder and (not other or folder.startswith(f"{other}/")) for other in folders):
            continue
        tree = f"{network.endpoint}/api/datasets/{repo}/tree/{commit}/{quote(folder, safe='')}".rstrip("/")
        url: str | None = f"{tree}?recursive=true&expand=false"
        while url:
            page, url = network.json(url)
            sizes |= {item["path"]: item["size"] for item in page if item["type"] == "file"}
    if not (visible := [path for path in matching(sizes, patterns) if "/." not in f"/{path}"]):
        raise DataError(f"{repo} has no data file that matches {patterns[0]}; check the path.")
    return {path: sizes[path] for path in visible}
