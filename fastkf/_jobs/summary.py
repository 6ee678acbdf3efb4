"""What a job did."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fastkf._errors import InputError, naming
from fastkf._io.storage.locations import Address
from fastkf._io.text.encodings import describe
from fastkf._status import Flag, Status

logger = logging.getLogger("fastkf.jobs")


@dataclass(frozen=True)
class FileResult:
    """One input's fate.

    Attributes:
        input: Its path, or its URL without credentials.
        output: The path of its output.
        statuses: The number of tracks for each name of a status.
        skipped: Whether it was finished earlier.
        error: Why it failed, or None.
        warnings: In words.
        events_without_tracks: With `find`, the number of events that have no row in the output.
        flags: The number of fitted tracks for each name of a flag.
    """

    input: Path | str
    output: Path
    statuses: Counter[str] = field(default_factory=Counter)
    skipped: bool = False
    error: str | None = None
    warnings: tuple[str, ...] = ()
    events_without_tracks: int = 0
    flags: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class JobSummary:
    """What a job did.

    Attributes:
        files: A `FileResult` for each input, in order.
        seconds: The time that the job took.
        left_out: The reason for all else that the job's folders and patterns hold.
        statuses: The number of tracks with each status, over the files fitted in this run.
        tracks: The sum of those numbers.
        flags: The number of those tracks with each flag.
        events_without_tracks: The sum over `files`.
        failed: Those of `files` that have an error.
    """

    files: list[FileResult]
    seconds: float
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def statuses(self) -> Counter[str]:
        """The number of tracks with each status, over the files fitted in this run."""
        return sum((file.statuses for file in self.files), Counter())

    @property
    def flags(self) -> Counter[str]:
        return sum((file.flags for file in self.files), Counter())

    @property
    def tracks(self) -> int:
        return self.statuses.total()

    @property
    def events_without_tracks(self) -> int:
        return sum(file.events_without_tracks for file in self.files)

    @property
    def failed(self) -> list[FileResult]:
        return [file for file in self.files if file.error]


def count_statuses(status: np.ndarray) -> Counter[str]:
    return Counter({Status(code).name: int(n) for code, n in enumerate(np.bincount(status)) if n})


def count_flags(tracks: Mapping[str, Any]) -> Counter[str]:
    flags = tracks["flags"][tracks["status"] == Status.OK]
    return +Counter({str(flag.name): int(np.count_nonzero(flags & flag)) for flag in Flag})


def input_label(source: Address) -> Path | str:
    """An input as a summary gives it."""
    return Path(str(source)) if isinstance(source.file, Path) else str(source)


def cause_of(error: Exception) -> str:
    logger.debug("a file failed", exc_info=error)
    cause = describe(error)
    return cause if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {cause}"


def failure(source: Address, output: Path, cause: str) -> FileResult:
    """The result for a file that failed, with a message that names the file."""
    return FileResult(input_label(source), output, error=naming(source, cause, source.file, output))
