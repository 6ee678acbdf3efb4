"""Writing a simulated sample of any size to a ROOT file."""

from collections.abc import Callable

import awkward as ak

from fastkf._errors import InputError
from fastkf._io.hits.batches import plain
from fastkf._io.hits.layout import FileLayout
from fastkf._io.results.writers import tree_writer
from fastkf._io.storage.atomic import atomic_output
from fastkf._io.storage.locations import PathLike
from fastkf._io.storage.paths import output_path
from fastkf._maths.threads import thread_count
from fastkf._simulate.sample import Simulation, whole_number
from fastkf._version import __version__

CHUNK_HITS = 1_500_000  # if every track crossed every plane; real chunks hold about a third


def simulate_file(
    simulation: Simulation,
    n: int,
    output: PathLike,
    *,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Callable[[float, int], object] | None = None,
) -> int:
    """Write the first `n` entries, and return their number of hits.

    `progress` is called with the share of the job done and the number of tracks so far.
    """
    n, threads, path = whole_number("n", n), thread_count(threads), output_path(output)
    if path.suffix.lower() != ".root":
        raise InputError(f"the output must end in .root: {output}")
    metadata = {"fastkf_version": __version__, "simulation": simulation.settings()}
    size, hits = max(1, int(CHUNK_HITS / simulation.hits_through_stack)), 0

    def counter(column: str) -> str:
        return simulation.counter(column) or "nhit"

    with (
        atomic_output(path, overwrite) as partial,
        tree_writer(partial, FileLayout.tree, counter=counter, metadata=metadata) as write,
    ):
        for start in range(0, max(n, 1), size):
            stop = min(start + size, n)
            events = simulation.events(start, stop, threads)
            write({name: plain(events[name], name) for name in events.fields})
            hits += int(ak.sum(events["nhit"]))
            if progress:
                progress(stop / max(n, 1), stop)
    return hits
