"""Downloads through a cache, in which a file stays only if it is whole and is what was asked for."""

import logging
import time
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import pooch
import requests
import urllib3
import yaml

from .. import __version__
from .._common.errors import DiffinsError, InputError, announce
from .._common.tracker import Progress
from .settings import Fetch

# Every value is read as text: YAML alone would turn the state 01 into a number.
SOURCES: dict[str, Any] = yaml.load(Path(__file__).with_name("sources.yaml").read_bytes(), yaml.BaseLoader)


T = TypeVar("T")

_WAITS = (1.0, 3.0, 9.0, 27.0)  # seconds between the tries
_WAIT_WHEN_LIMITED = 60.0  # after a 429 that names no time, since such limits are counted by the minute
_LONGEST_WAIT = 600.0
_TIMEOUT = (15, 180)  # to connect, and for an answer to start
_SETTLED_AFTER = timedelta(days=180)  # until then, late reports arrive and first estimates are replaced
_RESUMABLE_FOR = timedelta(days=1)
_UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error)
_CAUSES = {  # the most general comes last
    requests.Timeout: "the server did not answer in time",
    requests.exceptions.ChunkedEncodingError: "the connection was cut",
    requests.exceptions.SSLError: "the server's certificate could not be verified",
    requests.ConnectionError: "the connection failed",
}


class WrongFile(ValueError):
    """An answer that is not the file which was asked for."""


class NotThere(DiffinsError):
    """The server says that it has no such file."""


def today() -> date:
    return datetime.now(UTC).date()


def is_recent(year: int) -> bool:
    return today() < date(year, 12, 31) + _SETTLED_AFTER


class Downloads:
    """One request at a time. A file of recent weather is kept only to resume a fetch, so it never hides newer days."""

    def __init__(self, settings: Fetch, show: Progress) -> None:
        self._folder = settings.cache.expanduser() if settings.cache else pooch.os_cache("diffins") / "downloads"
        self._recent = self._folder / "diffins-recent"
        self._mirror, self._show = settings.mirror, show
        self._recent_in_use: list[Path] = []
        self._last_request = -float("inf")
        for path in self._recent.glob("*"):
            with suppress(OSError):  # another fetch may be clearing it too
                if time.time() - path.stat().st_mtime > _RESUMABLE_FOR.total_seconds():
                    path.unlink()

    def each(self, label: str, items: Collection[T]) -> Iterator[T]:
        for done, item in enumerate(items):
            self._show(label, done, len(items))
            yield item

    def get(
        self, url: str, read: Callable[[bytes], T], sha256: str | None = None, last_year: int = 0, spacing: float = 0
    ) -> T:
        """What `read` makes of the file. With no hash, `read` is the check, and must raise on any other content.

        A file that grows names the `last_year` that is wanted of it. `spacing` is the least time between requests.
        """
        if self._mirror:
            url = f"{str(self._mirror).rstrip('/')}/{url.removeprefix('https://')}"
        name = pooch.utils.unique_file_name(url)
        path = self._folder / (f"{last_year}-{name}" if last_year else name)
        if (last_year and is_recent(last_year)) or (self._recent / path.name).exists():
            path = self._recent / path.name
            self._recent_in_use.append(path)

        waits, self._last_path = iter(_WAITS), path
        while True:
            try:
                return self._try_once(url, path, read, sha256, spacing)
            except (requests.RequestException, WrongFile) as error:
                wait = _wait_after(error, next(waits, None))
                if wait is None or wait > _LONGEST_WAIT:
                    raise _failure(url, error, wait) from None
                announce([f"{urlsplit(url).netloc}: {_cause(error)}. Trying again in {wait:g} s."])
                time.sleep(wait)
            except OSError as error:
                raise InputError(
                    f"The cache {self._folder} cannot be written: {error.strerror or 'permission denied'}. "
                    "Free some space, or name another folder with cache=."
                ) from None

    def do_not_keep_last(self) -> None:
        """Treat the last file as a recent one, since a later answer may be better."""
        with suppress(OSError):  # another fetch may have moved it
            self._recent.mkdir(exist_ok=True)
            self._recent_in_use.append(self._last_path.replace(self._recent / self._last_path.name))

    def forget_recent(self) -> None:
        for path in self._recent_in_use:
            path.unlink(missing_ok=True)

    def _try_once(self, url: str, path: Path, read: Callable[[bytes], T], sha256: str | None, spacing: float) -> T:
        def download(url: str, draft: str, _: object) -> None:
            time.sleep(max(self._last_request + spacing - time.monotonic(), 0))
            self._last_request = time.monotonic()
            response = requests.get(url, timeout=_TIMEOUT, headers={"User-Agent": f"diffins/{__version__}"})
            response.raise_for_status()
            if response.content[:200].lstrip().startswith(b"<"):
                raise WrongFile("a web page came in place of the data")
            Path(draft).write_bytes(response.content)

        try:
            with _quiet_pooch():
                pooch.retrieve(url, sha256, path.name, path.parent, downloader=download)
        except (requests.RequestException, WrongFile):
            raise
        except ValueError:
            raise WrongFile(f"the file's checksum is not the expected SHA-256 {sha256}") from None
        try:
            return read(path.read_bytes())
        except _UNREADABLE as error:
            path.unlink(missing_ok=True)
            raise error if isinstance(error, WrongFile) else WrongFile("the file is not in its usual format") from None


@contextmanager
def _quiet_pooch() -> Iterator[None]:
    """Silence pooch. It would log several lines for each of hundreds of files."""
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _wait_after(error: Exception, usual: float | None) -> float | None:
    """Give the seconds to wait after an error, or None where another try would not help."""
    if usual is None or not isinstance(error, requests.HTTPError) or error.response is None:
        return usual
    status = error.response.status_code
    if status < 500 and status not in (408, 429):
        return None
    with suppress(KeyError, urllib3.exceptions.InvalidHeader):
        return urllib3.Retry().parse_retry_after(error.response.headers["Retry-After"])
    return _WAIT_WHEN_LIMITED if status == 429 else usual


def _cause(error: Exception) -> str:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        response = error.response
        explains = "json" in response.headers.get("Content-Type", "")
        detail = f" ({' '.join(response.text.split())[:300]})" if explains else ""
        return f"the server answered {response.status_code} {response.reason}{detail}"
    return next((cause for kind, cause in _CAUSES.items() if isinstance(error, kind)), str(error))


def _failure(url: str, error: Exception, wait: float | None) -> DiffinsError:
    failed = f"{url} could not be fetched: {_cause(error)}."
    status = error.response.status_code if isinstance(error, requests.HTTPError) and error.response is not None else 0
    if status in (404, 410):
        return NotThere(f"{failed} The file has moved or been withdrawn. Name a server that has it with mirror=.")
    if status in (400, 422):
        return DiffinsError(f"{failed} It refuses this request, so check years= and the zones' coordinates.")
    when = f"in {wait / 60:.0f} minutes, as the server asks" if wait else "later"
    return DiffinsError(
        f"{failed} What came before it is kept, so repeat the command {when}, or name another server with mirror=."
    )
