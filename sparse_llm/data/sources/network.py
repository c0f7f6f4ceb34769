"""HTTP requests with bounded retries, which can be cancelled at any moment.

The hub client's own retries do not suit a training run: they can outlast NCCL's timeout, and cannot be interrupted.
"""

import logging
import random
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from huggingface_hub import constants, get_session, get_token
from huggingface_hub.errors import OfflineModeIsEnabled
from huggingface_hub.utils import httpx, parse_ratelimit_headers

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError, NotFound, Outage
from sparse_llm.errors import one_line, without_secrets

log = logging.getLogger(__name__)
T = TypeVar("T")

MAX_WAIT_SECONDS = 30.0
POLL_SECONDS = 0.05
_DOWNLOAD_STEP_BYTES = 16 << 20


class _RetryableError(Exception):
    def __init__(self, cause: str, wait_seconds: float = 0.0) -> None:
        super().__init__(cause)
        self.wait_seconds = wait_seconds


@dataclass(frozen=True)
class RemoteFileInfo:
    size: int | None  # None if the server does not serve ranges
    etag: str | None


def in_background(work: Callable[[], T]) -> Future[T]:
    """Runs in a daemon thread: an executor's threads are joined at exit, so a stalled socket would hang it."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="sparse-llm-data", daemon=True).start()
    return future


class Network:
    def __init__(self, cfg: DataConfig) -> None:
        self.endpoint = (cfg.endpoint or constants.ENDPOINT).rstrip("/")
        self.stopped = threading.Event()
        self._cfg = cfg
        self._connections = threading.Semaphore(cfg.connections)
        self._failures = 0

    def prefetch(self, work: Callable[[], T]) -> Future[T]:
        """Fetches data in the background before it is needed.

        A failure is not fatal: the caller tries again when it needs the data.
        """
        failures = self._failures

        def run() -> T:
            with self._connections:
                # Once one request has given up, those queued behind it do not each wait out the same outage.
                if self._failures != failures:
                    raise Outage("Another request has just failed.")
                return work()

        return in_background(run)

    def text(self, url: str) -> str:
        return self._get(url, {}, lambda response: response.read().decode(errors="replace"))

    def json(self, url: str) -> tuple[Any, str | None]:
        """Returns a JSON response and the URL of its next page, if any."""

        def take(response: httpx.Response) -> tuple[Any, str | None]:
            response.read()
            try:
                return response.json(), response.links.get("next", {}).get("url")
            except ValueError:
                raise _RetryableError("the answer is not JSON") from None

        return self._get(url, {}, take)

    def describe(self, url: str) -> RemoteFileInfo:
        # A one-byte GET, because signed URLs often refuse HEAD.
        def take(response: httpx.Response) -> RemoteFileInfo:
            if response.headers.get("content-type", "").startswith("text/html"):
                raise DataError(f"{url} is a web page, not a data file; use the link to the raw file.")
            total = response.headers.get("content-range", "").rpartition("/")[2]
            return RemoteFileInfo(int(total) if total.isdigit() else None, response.headers.get("etag"))

        return self._get(url, {"Range": "bytes=0-0", "Accept-Encoding": "identity"}, take)

    def read(self, url: str, start: int, end: int, size: int, etag: str | None) -> bytes:
        """Bytes `start` to `end` of a file that must still have this size and ETag."""

        def take(response: httpx.Response) -> bytes:
            if response.status_code != 206:
                raise _RetryableError("the server ignored the Range header")
            same_range = response.headers.get("content-range") == f"bytes {start}-{end - 1}/{size}"
            if not same_range or (etag and response.headers.get("etag", etag) != etag):
                raise DataError(f"{url} changed since the run began; restore it or use a new run.dir.")
            if len(body := response.read()) != end - start:
                raise _RetryableError(f"got {len(body)} of {end - start} bytes")
            return body

        return self._get(url, {"Range": f"bytes={start}-{end - 1}", "Accept-Encoding": "identity"}, take)

    def download(self, url: str, path: Path, size: int | None, etag: str | None) -> None:
        """If the server serves ranges, this continues what an earlier call left in `path`."""

        def take_whole(response: httpx.Response) -> None:
            with path.open("wb") as file:
                file.writelines(response.iter_bytes())

        if size is None:
            self._get(url, {}, take_whole)
            return
        with path.open("ab") as file:
            for start in range(file.tell(), size, _DOWNLOAD_STEP_BYTES):
                file.write(self.read(url, start, min(start + _DOWNLOAD_STEP_BYTES, size), size, etag))

    def result(self, future: Future[T]) -> T:
        while not future.done():
            if self.stopped.is_set():
                raise CancelledError
            wait([future], POLL_SECONDS)
        return future.result()

    def _get(self, url: str, headers: dict[str, str], take: Callable[[httpx.Response], T]) -> T:
        attempt = 0
        while not self.stopped.is_set():
            try:
                return self.result(in_background(lambda: self._try(url, headers, take)))
            except _RetryableError as error:
                attempt += 1
                self._back_off(without_secrets(url), error, attempt)
        raise CancelledError

    def _back_off(self, name: str, error: _RetryableError, attempt: int) -> None:
        if attempt > self._cfg.retries:
            self._failures += 1
            raise Outage(
                f"{name}: {error}, after {attempt} tries; check the network and run the same command again, "
                "or raise data.retries."
            ) from None
        # Jitter keeps the ranks from all retrying at once. It has no effect on the tokens.
        seconds = self._cfg.backoff * 2 ** min(attempt - 1, 20) * random.SystemRandom().uniform(0.75, 1.25)
        seconds = min(max(seconds, error.wait_seconds), MAX_WAIT_SECONDS)
        log.warning("%s: %s; retry %d of %d in %.1f s", name, error, attempt, self._cfg.retries, seconds)
        self.stopped.wait(seconds)

    def _try(self, url: str, headers: dict[str, str], take: Callable[[httpx.Response], T]) -> T:
        on_hub = url.startswith(f"{self.endpoint}/")
        if on_hub and not constants.HF_HUB_DISABLE_IMPLICIT_TOKEN and (token := get_token()):
            headers = {**headers, "Authorization": f"Bearer {token}"}  # httpx drops it on a redirect to another host
        try:
            with get_session().stream("GET", url, headers=headers, timeout=self._cfg.timeout) as response:
                _check_status(response, url, on_hub)
                return take(response)
        except OfflineModeIsEnabled:
            raise DataError(f"{url} is not in the cache, and HF_HUB_OFFLINE is set; unset it.") from None
        except httpx.TimeoutException:
            raise _RetryableError(f"no answer for {self._cfg.timeout:g} s") from None
        except httpx.RequestError as error:
            raise _RetryableError(one_line(error)) from None


def _check_status(response: httpx.Response, name: str, on_hub: bool) -> None:
    status = response.status_code
    if response.is_success or status == 416:  # 416 is for the range of an empty file; callers check Content-Range
        return
    cause = f"HTTP {status} {response.headers.get('x-error-code') or response.reason_phrase}"
    if reason := response.headers.get("x-error-message"):
        cause += f" ({one_line(reason)})"
    if status in (408, 425, 429) or status >= 500:
        asked = response.headers.get("retry-after", "")
        limit = parse_ratelimit_headers(response.headers)
        reset = limit.reset_in_seconds if limit and limit.remaining == 0 else 0
        raise _RetryableError(cause, max(int(asked) if asked.isdigit() else 0, reset))
    # Signed links expire, and a retry is redirected to a fresh one. The hub's own errors carry x-error-code, and are
    # final.
    refused = status in (400, 401, 403, 410) or (status == 404 and response.url.query)
    if response.history and refused and "x-error-code" not in response.headers:
        raise _RetryableError(f"{cause} from the link that it redirects to")
    if not on_hub:  # S3 says 403 of a file that does not exist
        raise (NotFound if status in (403, 404) else DataError)(f"{name}: {cause}; check the URL.")
    if reason and status not in (401, 404) and response.headers.get("x-error-code") != "GatedRepo":
        raise DataError(f"{name}: {cause}; run the same command again once the hub allows it.")
    raise (NotFound if status == 404 else DataError)(
        f"{name}: {cause}; check data.repo and data.revision, and run `hf auth login` if it is private or gated."
    )
