"""Tiles of runs, and the thin Python loop that drives their compiled blocks.

A tile's state lives on the host between calls, one row per run. So any worker can take it up,
a checkpoint does not depend on how the runs were batched, and stopped runs can be left out.
"""

import dataclasses
import threading
import time

import jax
import numpy as np

from jaxcat.base.host import aligned_zeros
from jaxcat.base.types import AnyArray
from jaxcat.engine.batching import tiling
from jaxcat.engine.batching.block import Block
from jaxcat.engine.batching.devices import Place
from jaxcat.engine.batching.job import Job
from jaxcat.engine.batching.program import Axes, Program, Signature, Traced, program
from jaxcat.engine.batching.tiling import Layout

__all__ = ["TASK_SECONDS", "Job", "Tile", "work"]

TASK_SECONDS = 1.0  # how long a worker keeps its tiles: progress and checkpoints follow this
_BLOCK_SECONDS = 0.25
_COMPILE_SECONDS = 1.0  # what a narrower program must save to be worth compiling


@dataclasses.dataclass
class Tile:
    """Runs that advance together. Every array has one row for each."""

    runs: np.ndarray  # cell · (number of seeds) + the seed's index
    seeds: np.ndarray
    values: list[np.ndarray]  # of the job's varying leaves
    position: int = -1  # every recorded step up to this one is done
    state: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    # "x", "diverged" and "stopped" (the step, or −1), as of `position`.
    ends: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    records: list[dict[str, np.ndarray]] = dataclasses.field(default_factory=list)  # in pieces

    @property
    def live(self) -> np.ndarray:
        """The rows that have not stopped."""
        return np.flatnonzero(self.ends["stopped"] < 0) if self.ends else np.arange(len(self.runs))

    def is_done(self, steps: int) -> bool:
        return self.position >= steps or not len(self.live)

    def joined_records(self) -> dict[str, np.ndarray]:
        """Each variable as (runs, points so far)."""
        return {name: np.hstack([part[name] for part in self.records]) for name in self.records[0]}


def work(
    job: Job, tiles: list[Tile], place: Place, keep_state: bool, halt: threading.Event | None = None
) -> list[Tile]:
    """Advance tiles in turn for about `TASK_SECONDS`, and return copies of them all.

    Their new records are appended. A finished tile keeps its state only if `keep_state`.
    """
    tiles = [dataclasses.replace(tile, records=list(tile.records)) for tile in tiles]
    # The switch is per thread: without it, a worker would compute in float32.
    with jax.enable_x64(job.dtype == "float64"):
        worker = _Worker(job, place, keep_state, halt or threading.Event())
        for tile in tiles:
            while not tile.is_done(job.points[-1]) and not worker.is_due:
                worker.advance(tile)
    return tiles


class _Seating:
    """Where a tile's live rows lie in the arrays of a compiled block."""

    def __init__(self, tile: Tile, layout: Layout, last: bool) -> None:
        self.live, self._count, self._last = tile.live, len(tile.runs), last
        seats, places = tiling.arrange(layout, tile.seeds[self.live])
        self._seats, self._places = self.live[seats], np.divmod(places, layout.each)

    def pack(self, rows: np.ndarray, axes: Axes, dtype: np.dtype) -> np.ndarray:
        """The block's array, from one with a row for each run."""
        array = np.asarray(rows[self._seats[tuple(slice(None) if a else 0 for a in axes)]])
        if self._last:
            array = np.moveaxis(array, range(sum(axes)), range(-sum(axes), 0))
        return np.asarray(array, dtype, order="C")

    def read(self, array: AnyArray, axes: Axes, records: int | None = None) -> np.ndarray:
        """A row for each live run, from the block's array, or from its first records."""
        array, lead = np.asarray(array), sum(axes)
        if self._last:
            array = np.moveaxis(array, range(-lead, 0), range(lead))
        if records is not None:
            array = array[(*[slice(None)] * lead, slice(records))]
        if not lead:
            own = array if records is None else array.copy()  # a view would keep the whole table
            return np.broadcast_to(own, (len(self.live), *array.shape))
        return array[tuple(at for at, has in zip(self._places, axes, strict=True) if has)]

    def merge(self, new: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """`rows`, or NaN, with the live ones replaced."""
        if len(self.live) == self._count:
            return new
        rows = np.full((self._count, *new.shape[1:]), np.nan) if rows is None else rows.copy()
        rows[self.live] = new
        return rows


class _Worker:
    def __init__(self, job: Job, place: Place, keep_state: bool, halt: threading.Event) -> None:
        self.job, self.place, self.keep_state, self.halt = job, place, keep_state, halt
        self.steps = int(job.points[-1])
        self.programs: dict[Layout, tuple[Program, Signature]] = {}
        self.spent = 0.0

    @property
    def is_due(self) -> bool:
        return self.spent >= TASK_SECONDS or self.halt.is_set()

    def _program(self, layout: Layout) -> tuple[Program, Signature]:
        if layout not in self.programs:
            signature = self.job.signature(layout, self.place)
            self.programs[layout] = program(signature), signature
        return self.programs[layout]

    def _layout(self, seeds: np.ndarray, position: int) -> Layout:
        """The job's layout, or a narrower one for these live runs where that pays."""
        job, width = self.job, self.job.layout.width
        if not job.spec.stops or width not in job.pace or 2 * len(seeds) > width:
            return job.layout
        narrow = tiling.narrowed(job.layout, seeds)
        saved = job.pace[width] * (self.steps - position) * job.tiles * (1 - narrow.width / width)
        pays = saved > 2 * _COMPILE_SECONDS or self._program(narrow)[0].is_compiled
        return narrow if 2 * narrow.width <= width and pays else job.layout

    def _next_block(self, layout: Layout, position: int) -> tuple[Block, int]:
        """The next block, and how many recorded steps it reaches."""
        job, start = self.job, max(position, 0)
        pace = job.pace.get(layout.width) or 5e-6 + 5e-9 * layout.width * job.run.problem.workspace
        span = _BLOCK_SECONDS / pace
        if job.spec.stops:  # look often enough that stopped runs cost little
            span = min(span, max(start / 4, 0.01 / pace))
        limit = min(self.steps, start + max(1, int(span) // layout.stride) * layout.stride)
        first, last = map(int, np.searchsorted(job.points, [position, limit], side="right"))
        reached = min(last - first, layout.rows)
        if layout.together > 1:  # a part of such a group costs as much as the whole
            reached = max(1, reached // layout.together) * layout.together
            reached = min(reached, len(job.points) - first)
        targets = np.zeros(layout.rows, np.int32)
        targets[: max(reached, 1)] = job.points[first : first + max(reached, 1)]
        limit = targets[reached - 1] if reached else limit
        scalars = np.int32(max(reached, 1)), np.int32(limit), np.bool_(position < 0)
        return Block(targets, *map(np.asarray, scalars)), reached

    def _load(self, tile: Tile, traced: Traced, seating: _Seating) -> list[AnyArray | None]:
        """The carry, the run's leaves and the seed."""
        size = len(traced.names)
        arrays: list[AnyArray | None] = [*[None] * size, *self.job.shared(self.place, traced), None]
        rows = {size + i: values for i, values in zip(self.job.varying, tile.values, strict=True)}
        rows[len(arrays) - 1] = tile.seeds
        for i, name in enumerate(traced.names):
            if tile.state:
                rows[i] = tile.state[name]
            else:
                arrays[i] = aligned_zeros(traced.inputs[i].shape, traced.inputs[i].dtype)
        for i, values in rows.items():
            arrays[i] = seating.pack(values, traced.input_axes[i], traced.inputs[i].dtype)
        return arrays

    def advance(self, tile: Tile) -> None:
        """Run blocks in one layout, until the tile ends, time is up, or a narrower one pays."""
        seeds = tile.seeds[tile.live]
        layout = self._layout(seeds, tile.position)
        chosen, signature = self._program(layout)
        traced, block_of = chosen.compiled(signature)
        seating, size = _Seating(tile, layout, traced.last), len(traced.names)
        arrays = self._load(tile, traced, seating)
        axes = jax.tree.unflatten(traced.outputs, traced.output_axes[size:])
        while True:
            block, reached = self._next_block(layout, tile.position)
            with chosen.turn:
                began = time.perf_counter()
                results = jax.block_until_ready(block_of(*arrays, *block))
            took = time.perf_counter() - began
            arrays[:size], ends = results[:size], jax.tree.unflatten(traced.outputs, results[size:])
            self.spent += took
            if advanced := int(block.limit) - max(tile.position, 0):
                self.job.pace[layout.width] = took / advanced
            tile.position, table = int(block.limit), ends.pop("records")
            if reached:
                read = {k: seating.read(v, axes["records"][k], reached) for k, v in table.items()}
                tile.records.append({name: seating.merge(rows) for name, rows in read.items()})
            going = seeds[seating.read(ends["stopped"], axes["stopped"]) < 0]
            if tile.position == self.steps or not len(going) or self.is_due:
                break
            if self._layout(going, tile.position).width < layout.width:
                break

        tile.ends = {
            name: seating.merge(seating.read(array, axes[name]), tile.ends.get(name))
            for name, array in ends.items()
        }
        if tile.is_done(self.steps) and not self.keep_state:
            tile.state = {}
            return
        tile.state = {
            name: seating.merge(seating.read(array, own), tile.state.get(name))
            for name, own, array in zip(traced.names, traced.output_axes, results, strict=False)
        }
