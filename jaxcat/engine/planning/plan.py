"""A sweep, checked and sized. Making a plan compiles nothing of the sweep itself."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxcat.base import code, files
from jaxcat.base.errors import JaxcatError, either
from jaxcat.engine.batching import tiling
from jaxcat.engine.batching.devices import host_memory, parse_size, size_text
from jaxcat.engine.batching.job import Job, shared_bytes, state_form
from jaxcat.engine.batching.tiles import Tile
from jaxcat.engine.planning import families, loops
from jaxcat.engine.planning.request import Request
from jaxcat.engine.planning.variables import spec_of, variables_of
from jaxcat.engine.run.costs import COSTS
from jaxcat.engine.run.driver import Spec
from jaxcat.engine.workers.pool import Pool

_BOOKKEEPING = 64  # bytes that each run takes in memory, wherever its results go
_CELL = 400  # and each cell, while it is planned
_USUAL_METRICS = 3
_GROWTH, _WORTHWHILE = 8, 16  # tiles for so many times the workers, but of at least so many runs
_TASK_BYTES = 2**27  # of the tiles that travel together


def _least_result(request: Request) -> tuple[int, int]:
    """The variables and the size of x that a run has at least, known without listing cells."""
    grid, asked = request.grid, request.metrics
    variables = len(COSTS) + (len(asked) if isinstance(asked, list | tuple) else _USUAL_METRICS)
    if not request.iterates or any(
        key.startswith("problem.") or "agents" in key for key in grid.keys
    ):
        return variables, 0
    sizes = [problem.agents * problem.dim for problem in grid.choices("problem")]
    return variables, 0 if "network.n" in grid.keys else max(sizes)


class Plan:
    """The families of a request, their tiles' layouts, and the memory that it all takes.

    `disk` is where results may go if they must, and `spill` forces them there.
    """

    def __init__(
        self, request: Request, pool: Pool, memory_limit: object, disk: Path | None, spill: bool
    ) -> None:
        self.request, self.pool = request, pool
        self.limit = host_memory() if memory_limit is None else parse_size(memory_limit)
        self._limit_is_set, self._disk, self.on_disk = memory_limit is not None, disk, spill
        # A request far too large is refused before its cells are even listed.
        self._fit_results(*_least_result(request))
        self.families = families.group(request)
        # A checkpoint knows its families, so they must not depend on the budget or the batching.
        if disk is None and not pool.wide and request.batching != "vmap":
            self.families = loops.shared(self.families, request)
        self.seeds = np.asarray(request.seeds, np.uint32)
        specs = [spec_of(request, family) for family in self.families]
        self.variables = variables_of(request, self.families, specs)
        self._fit_results(self.variables.per_record, self.variables.at_end)
        self._fit_runs(specs)

    def _fit_results(self, variables: int, x_size: int) -> None:
        request = self.request
        self.result_bytes = 8 * request.runs * (variables * len(request.points) + x_size)
        fixed = _BOOKKEEPING * request.runs + _CELL * request.grid.size
        if self._disk is not None and fixed + self.result_bytes > self.limit / 2:
            self.on_disk = True
        self.held_bytes = fixed + (0 if self.on_disk else self.result_bytes)
        what = f"The results of {request.runs:,} runs with {len(request.points):,} records each"
        others = either(" pass iterates=False, list fewer metrics,", "")
        less = f"pass a larger record_every=,{others} or ask for fewer runs"
        if self.held_bytes > self.limit:
            fix = "Ask for fewer runs" if self.on_disk else f"Send them to a file with out=, {less}"
            raise JaxcatError(
                f"{what} need at least {size_text(self.held_bytes)} of memory, but "
                f"{self._room(self.limit)}. {fix}."
            )
        if self.on_disk and self._disk is not None:
            files.remove_abandoned(self._disk)
            folder = files.nearest_folder(self._disk)
            if self.result_bytes > (free := shutil.disk_usage(folder).free):
                raise JaxcatError(
                    f"{what} need at least {size_text(self.result_bytes)}, but {folder} has "
                    f"{size_text(free)} free. Choose another disk, or {less}."
                )

    def _room(self, room: int) -> str:
        if self._limit_is_set:
            return f"memory_limit leaves {size_text(room)}"
        return f"{size_text(room)} is available"

    def _fit_runs(self, specs: list[Spec]) -> None:
        request, pool = self.request, self.pool
        demands = [self._demand(*pair) for pair in zip(self.families, specs, strict=True)]
        sizes = [
            tiling.run_bytes(demand, state_form(demand.run, spec, request.dtype).values())
            for demand, spec in zip(demands, specs, strict=True)
        ]
        shared = max(demand.shared for demand in demands)
        room = self.limit - self.held_bytes
        if pool.memory is None:
            self.workers = max(1, min(pool.workers, room // max(sizes)))
            room = here = room // self.workers
            found = self._room(room)
        else:
            self.workers, here = pool.workers, room // pool.workers
            if self._limit_is_set and room < pool.memory:
                found = self._room(room)
            else:
                room = max(0, pool.memory - shared)
                found = f"each worker has {size_text(room)} for it"
        if max(sizes) > room:
            raise self._too_large(demands[sizes.index(max(sizes))], max(sizes), found)
        self.jobs, self.most_tiles, self.working_bytes = [], [], 0
        for family, spec, demand, size in zip(self.families, specs, demands, sizes, strict=True):
            share, cores = (math.ceil(n / len(sizes)) for n in (self.workers, pool.workers))
            if pool.memory is not None and not pool.wide:  # a cluster, which others may join
                share = max(share, min(_GROWTH * share, demand.cells * demand.seeds // _WORTHWHILE))
            offer = tiling.Room(share, room // size, pool.wide, cores, pool.memory is None)
            layout = tiling.choose(request.batching, demand, offer)
            tiles = tiling.count(layout, len(family.cells), demand.seeds)
            tile_bytes = size * layout.width * layout.together
            self.most_tiles.append(max(1, min(room, here, _TASK_BYTES) // tile_bytes))
            in_flight = min(tiles, self.workers * self.most_tiles[-1])
            self.working_bytes = max(self.working_bytes, shared + in_flight * tile_bytes)
            varying = tuple(family.varying)
            self.jobs.append(
                Job(family.run, varying, spec, request.points, request.dtype, layout, tiles)
            )

    def _too_large(self, demand: tiling.Demand, size: int, found: str) -> JaxcatError:
        problem = demand.run.problem
        fixes = ["use fewer agents or features"]
        if 64 * demand.numbers * len(demand.points) > size:
            fixes.append("pass a larger record_every=")
        if self.request.dtype == "float64":
            fixes.append("pass dtype='float32'")
        spread = " Or spread its agents over several devices with shard='agents'."
        return JaxcatError(
            f"One run needs about {size_text(size)} of memory, for {problem.agents:,} agents with "
            f"{problem.dim:,} weights each, but {found}. "
            f"{'Raise memory_limit' if self._limit_is_set else 'Free some memory'}, or "
            f"{', or '.join(fixes)}.{either(spread, '')}"
        )

    def _demand(self, family: families.Family, spec: Spec) -> tiling.Demand:
        request = self.request
        return tiling.Demand(
            run=family.run,
            cells=family.tiled_as or len(family.cells),
            seeds=len(self.seeds),
            points=request.points,
            numbers=self.variables.per_record,
            itemsize=np.dtype(request.dtype).itemsize,
            shared=shared_bytes(family.run, request.dtype),
            plain=not request.targets and not code.has_user_code((family.run, spec)),
        )

    @property
    def slots(self) -> int:
        """How many tasks may run now. Workers that bring their own memory can come and go."""
        return self.workers if self.pool.memory is None else self.pool.workers

    def fresh_tiles(self, family: int, begun: np.ndarray) -> Iterator[Tile]:
        """Tiles of the family's runs that have not begun, in about the order of the result."""
        cells, count = self.families[family].cells, len(self.seeds)
        layout = self.jobs[family].layout
        each = layout.width // math.gcd(layout.groups, count)  # the fewest that fill their tiles
        for start in range(0, len(cells), each):
            runs = (cells[start : start + each, None] * count + np.arange(count)).ravel()
            runs = runs[~begun[runs]]
            for rows in self.cut(family, runs):
                yield self.tile(family, runs[rows])

    def tile(self, family: int, runs: np.ndarray) -> Tile:
        """A tile of these runs, not yet started."""
        cells, seeds = np.divmod(runs, len(self.seeds))
        return Tile(runs, self.seeds[seeds], self.families[family].values(cells))

    def cut(self, family: int, runs: np.ndarray) -> Iterator[np.ndarray]:
        """For each tile that these runs make, its rows among them."""
        return tiling.cut(self.jobs[family].layout, runs % len(self.seeds))
