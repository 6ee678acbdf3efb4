"""What a job did."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from fastkf._errors import InputError
from fastkf._io.text import describe

logger = logging.getLogger("fastkf.jobs")


@dataclass(frozen=True)
class FileResult:
    """One input's fate: fitted, `skipped` as finished earlier, or failed with an `error`."""

    input: Path
    output: Path
    statuses: Counter[str] = field(default_factory=Counter)
    skipped: bool = False
    error: str | None = None


@dataclass(frozen=True)
class JobSummary:
    """The result for each input, in order, and the time that the job took."""

    files: list[FileResult]
    seconds: float

    @property
    def statuses(self) -> Counter[str]:
        """The number of tracks with each status, over the files fitted in this run."""
        return sum((file.statuses for file in self.files), Counter())

    @property
    def tracks(self) -> int:
        return self.statuses.total()

    @property
    def failed(self) -> list[FileResult]:
        return [file for file in self.files if file.error]


def failure(source: Path, output: Path, error: Exception) -> FileResult:
    """The result for a file that raised `error`, with a message that names the file."""
    logger.debug("%s failed", source, exc_info=error)
    cause = describe(error)
    if not isinstance(error, InputError | OSError):
        cause = f"{type(error).__name__}: {cause}"
    named = any(str(path) in cause for path in (source, output))
    return FileResult(source, output, error=cause if named else f"{source}: {cause}")
