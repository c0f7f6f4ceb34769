"""One file of a source, pinned so that a change is noticed."""

from dataclasses import dataclass, replace
from urllib.parse import quote

from huggingface_hub import try_to_load_from_cache

from sparse_llm.errors import without_secrets


@dataclass(frozen=True)
class SourceFile:
    path: str  # a local path, a URL, or a path inside `repo`
    size: int | None  # None for a URL whose server does not serve ranges
    repo: str | None = None
    revision: str | None = None  # a commit
    etag: str | None = None
    mtime_ns: int | None = None
    digest: str | None = None
    index_digest: str | None = None  # of the index beside a local token shard

    @property
    def is_remote(self) -> bool:
        return self.repo is not None or self.path.lower().startswith(("http://", "https://"))

    @property
    def name(self) -> str:
        if self.repo:
            return f"{self.repo}/{self.path}"
        return without_secrets(self.path) if self.is_remote else self.path

    def on_disk(self) -> str | None:
        """A hub file is on the disk if the hub's cache has it at this commit."""
        if self.repo is None:
            return None if self.is_remote else self.path
        cached = try_to_load_from_cache(self.repo, self.path, revision=self.revision, repo_type="dataset")
        return cached if isinstance(cached, str) else None

    def moved_to(self, path: str) -> "SourceFile":
        return self if path == self.path else replace(self, path=path, mtime_ns=None)

    def url(self, endpoint: str) -> str:
        if self.repo:
            return f"{endpoint}/datasets/{self.repo}/resolve/{self.revision}/{quote(self.path)}"
        return self.path
