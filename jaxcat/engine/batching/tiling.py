"""How a family's runs are batched and cut into tiles, from their sizes and the CPU's caches."""

import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax import ShapeDtypeStruct

from jaxcat.engine.batching.mapped import stride_for
from jaxcat.engine.run.driver import Run

_NARROWEST, _WIDEST = 32, 128  # lanes: below, too few runs share each draw and each product
_LONG = 1024  # entries in a row of x, from which one run's loops are as efficient as they get
_WORKING_COPIES = 3  # of x, that a step goes through
_STATE_COPIES = 16  # arrays of x's size: a method's state, going in and coming out, and the host's
_MOST_RECORDS, _TABLE_NUMBERS = 128, 2**16  # that one call records for a run
_STREAMED = 2**24  # bytes, whose reading outlasts by far the waking of other cores
_USUAL_CACHES = (2**20, 2**25)  # where the system does not say


class Layout(NamedTuple):
    """How a family's tiles are compiled. A tile holds `groups` × `each` runs, padding included."""

    batching: str
    groups: int
    each: int  # the runs of a group share their seed, and so draw once
    rows: int = _MOST_RECORDS  # the most records in one call
    together: int = 1  # records whose metrics are evaluated at once
    stride: int = 1  # steps in one scan, under "vmap"
    spread: bool = False  # whether XLA may split an operation over a CPU's cores

    @property
    def width(self) -> int:
        return self.groups * self.each


class Demand(NamedTuple):
    """What a family asks for."""

    run: Run
    cells: int
    seeds: int
    points: np.ndarray  # the recorded steps
    numbers: int  # in one record
    itemsize: int
    shared: int  # the bytes of what its runs share, such as the data
    plain: bool  # whether it has neither a target to stop at nor a user's code

    @property
    def x_bytes(self) -> int:
        return self.itemsize * self.run.problem.agents * self.run.problem.dim


class Room(NamedTuple):
    """What the workers offer."""

    workers: int
    runs: int  # that fit in the memory of one
    wide: bool  # whether they are accelerators
    cores: int  # more than the workers, if memory does not hold a run for each
    local: bool  # whether they are threads of this process


@functools.cache
def caches(root: Path = Path("/sys/devices/system/cpu/cpu0/cache")) -> tuple[int, int]:
    """The bytes of a core's second-level cache, and of the last level."""
    sizes = {}
    try:
        for cache in root.glob("index*"):
            size = (cache / "size").read_text().strip()
            sizes[int((cache / "level").read_text())] = (
                int(size[:-1]) << {"K": 10, "M": 20}[size[-1]]
            )
        return sizes[2], sizes[max(sizes)]
    except (OSError, ValueError, LookupError):
        return _USUAL_CACHES


def padded(runs: int) -> int:
    """A number of lanes that vectorises well."""
    return runs if runs <= 2 else 4 * math.ceil(runs / 4)


def _rows(numbers: int) -> int:
    return min(_MOST_RECORDS, max(1, _TABLE_NUMBERS // numbers))


def run_bytes(demand: Demand, state: Iterable[ShapeDtypeStruct]) -> int:
    """About the memory that one run takes while it is in flight."""
    problem, size = demand.run.problem, demand.x_bytes
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in state)
    scratch = 2 * demand.run.network.workspace * problem.dim + 3 * problem.workspace
    records = 16 * demand.numbers * (len(demand.points) + _rows(demand.numbers))
    return max(_STATE_COPIES * size, 4 * (size + state_bytes)) + demand.itemsize * scratch + records


def _even(count: int, most: int, workers: int = 1) -> int:
    """The size of the equal parts into which a count is cut, so that each worker gets as many."""
    return math.ceil(count / (workers * math.ceil(count / most / workers)))


def _wide(demand: Demand, room: Room) -> tuple[int, int]:
    """As many runs as fit, with the seeds outside and the settings inside."""
    groups = _even(demand.seeds, max(1, room.runs // demand.cells), room.workers)
    return groups, _even(demand.cells, room.runs, math.ceil(room.workers / demand.seeds))


def _cached(demand: Demand) -> int:
    """The runs whose iterates stay in a core's cache."""
    return min(_WIDEST, caches()[0] // (_WORKING_COPIES * demand.x_bytes))


def _has_large_batches(demand: Demand) -> bool:
    """Whether a seed's rows are too many to be interleaved with those of other seeds."""
    return demand.x_bytes * (demand.run.problem.batch_size or 0) > caches()[0] / 16


def _streams_data(demand: Demand) -> bool:
    """Whether a step is mostly the reading of dense data, which no cache holds."""
    problem = demand.run.problem
    own = demand.itemsize * problem.workspace
    return not problem.batch_size and demand.shared > max(16 * own, min(caches()[1] / 2, _STREAMED))


def _lanes(demand: Demand, room: Room) -> tuple[int, int]:
    if room.local and _streams_data(demand) and demand.cells * demand.seeds <= _NARROWEST:
        room = room._replace(workers=1)  # the cores then share out the data, and not the runs
    most = min(room.runs, max(_NARROWEST, _cached(demand)))
    most -= most % 4 if most > 4 else most == 3
    if demand.cells == 1:
        return padded(_even(demand.seeds, most, room.workers)), 1
    each = _even(demand.cells, most, math.ceil(room.workers / demand.seeds))
    # More seeds pay while the tile stays in the cache, or is smaller than the data that it reads.
    read = 0 if demand.run.problem.batch_size else demand.shared // demand.x_bytes
    fit = min(most, max(_cached(demand), read)) // each
    if fit > 1 and each == demand.cells and not _has_large_batches(demand):
        groups = _even(demand.seeds, fit, room.workers)
        if groups > 1:
            return groups, each
    return 1, padded(each)


def _suits_serial(demand: Demand) -> bool:
    """Side by side, runs share their data and fill short vectors. Large models need neither."""
    problem = demand.run.problem
    if demand.cells == 1 and _has_large_batches(demand):
        return True  # each run has a large batch of its own
    if demand.run.method.needs.oracle and problem.searches:
        return True  # at each step, all would wait for the longest search
    if problem.dim < _LONG:
        return False
    read = float(demand.shared)
    if problem.batch_size and (rows := problem.mean_rows) is not None:
        read *= problem.batch_size / float(rows)
    return read < demand.x_bytes


def _steps_outweigh_metrics(demand: Demand) -> bool:
    """Whether the batches between two records hold far more than the data, which a metric reads."""
    gap = np.diff(demand.points).max(initial=0)
    return gap * (demand.run.problem.batch_size or 0) * demand.x_bytes > 2 * demand.shared


def _together(demand: Demand, room: Room, width: int) -> int:
    """Metrics read all the data. Where that outweighs the steps, they do so for several records."""
    problem, records = demand.run.problem, len(demand.points)
    if not (demand.plain and problem.batch_size and records > 1) or demand.shared < caches()[0]:
        return 1
    if _steps_outweigh_metrics(demand):
        return 1
    scratch = demand.shared // (demand.itemsize * problem.workspace)  # takes no more than the data
    most = min(min(_NARROWEST, scratch, room.runs) // width, records // 4)
    return 1 << max(0, most.bit_length() - 1)


def choose(asked: str, demand: Demand, room: Room) -> Layout:
    """The layout under the batching that was asked for, which may be "auto"."""
    if asked == "auto":
        asked = "vmap" if room.wide else "serial" if _suits_serial(demand) else "lanes"
    rows = _rows(demand.numbers)
    if asked == "vmap":
        layout = Layout(asked, *_wide(demand, room), rows, stride=stride_for(demand.points))
    else:
        layout = Layout(asked, *(_lanes(demand, room) if asked == "lanes" else (1, 1)))
        together = min(rows, _together(demand, room, layout.width))
        layout = layout._replace(rows=rows - rows % together, together=together)
    if layout.width == 1 and asked == "lanes":
        layout = layout._replace(batching="serial")  # the same program, so compile it once
    busy = min(room.workers, count(layout, demand.cells, demand.seeds))
    # While x is in one core's cache, sharing a pass over it costs more than it saves.
    small = layout.width * demand.x_bytes <= caches()[0] and _steps_outweigh_metrics(demand)
    return layout._replace(spread=busy < room.cores and not small)


def _groups(each: int, seeds: np.ndarray) -> np.ndarray:
    """For runs with these seeds, the place of each in groups of `each`, as group · each + rank."""
    if each == 1:
        return np.arange(len(seeds))
    order = np.argsort(seeds, kind="stable")
    counts = np.unique(seeds, return_counts=True)[1]
    spare = -counts % each
    places = np.empty(len(seeds), np.intp)
    places[order] = np.arange(len(seeds)) + np.repeat(np.cumsum(spare) - spare, counts)
    return places


def cut(layout: Layout, seeds: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of each tile, for runs with these seeds."""
    if len(seeds):
        tiles = _groups(layout.each, seeds) // layout.width
        order = np.argsort(tiles, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1)


def count(layout: Layout, cells: int, seeds: int) -> int:
    """About how many tiles there are."""
    return math.ceil(math.ceil(cells / layout.each) * seeds / layout.groups)


def arrange(layout: Layout, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one tile's runs: the run at each of (groups, each), and each run's flat place there.

    Padding repeats the run before it, so a group keeps to one seed.
    """
    places = _groups(layout.each, seeds)
    order = np.argsort(places)
    before = np.searchsorted(places[order], np.arange(layout.width), side="right") - 1
    return order[before].reshape(layout.groups, layout.each), places


def narrowed(layout: Layout, seeds: np.ndarray) -> Layout:
    """A smaller layout that still holds these runs. Sizes go by powers of two, to compile few."""

    def enough(runs: int, most: int) -> int:
        return min(most, 1 << (runs - 1).bit_length())

    each = enough(int(np.unique(seeds, return_counts=True)[1].max()), layout.each)
    groups = enough(int(_groups(each, seeds).max()) // each + 1, layout.groups)
    return layout._replace(groups=groups, each=each)
