"""Publishing a job's outputs in a folder that other jobs may be writing to as well."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from fastkf._errors import InputError
from fastkf._io.results.reader import events_file
from fastkf._io.storage.atomic import (
    Taken,
    check_free,
    check_unchanged,
    file_identity,
    put_in_place,
    remove_partials,
)
from fastkf._io.storage.locations import Address
from fastkf._jobs.resume import holds_events, mismatch
from fastkf._jobs.stream import Job, Tally
from fastkf._jobs.summary import FileResult, input_label


class Outputs:
    """A job replaces only the files that were there when it started."""

    def __init__(self, job: Job, paths: Mapping[Address, Path]) -> None:
        self._job, self._paths = job, paths
        self.events_files = {p: events_file(p) for p in paths.values() if job.has_events_file}
        self._found = {path: file_identity(path) for path in paths.values()}
        for path in set(paths.values()) & set(self.events_files.values()):
            raise InputError(f"{path} would hold both tracks and events; rename one of the inputs")
        self.pending: dict[Address, Path] = {}

    def prepare(self, sources: Iterable[Address], overwrite: bool, resume: bool) -> None:
        """Refuse before any work if a name is taken, and free the space that a killed job held."""
        self.pending = {source: self._paths[source] for source in sources}
        for path in self.pending.values():
            if self._found[path] and not overwrite:
                raise InputError(
                    f"{path} exists; use --overwrite to replace it, "
                    "or --resume to keep finished files"
                )
            if (events := self.events_files.get(path)) and not holds_events(events):
                check_free(events, overwrite)
        if overwrite or resume:
            remove_partials(self.pending.values())

    def done_meanwhile(self, source: Address) -> FileResult | None:
        """The result if another job has written the same output; an error if another one."""
        path = self._paths[source]
        try:
            check_unchanged(path, self._found[path])
        except Taken:
            if mismatch(source, path, self._job.settings):
                raise
            return FileResult(input_label(source), path, skipped=True)
        return None

    def deliver(self, source: Address, partial: Path, tally: Tally) -> FileResult:
        path = self._paths[source]
        try:
            if events := self.events_files.get(path):  # first, as the tracks' file ends the job
                check_unchanged(path, self._found[path])
                put_in_place(events_file(partial), events, file_identity(events))
            put_in_place(partial, path, self._found[path])
            if not events and self._found[path] and holds_events(stale := events_file(path)):
                stale.unlink(missing_ok=True)
        except Taken:
            if mismatch(source, path, self._job.settings):
                raise
        return FileResult(
            input_label(source),
            path,
            tally.statuses,
            warnings=tally.warnings(self._job.fitter),
            events_without_tracks=tally.evidence["no track"],
            flags=tally.flags,
        )
