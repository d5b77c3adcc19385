"""Finished tiles, gathered into the result: in memory, or straight into its file."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcat._imports import uncollected
from jaxcat.engine.batching.tiles import Tile
from jaxcat.engine.planning.plan import Plan
from jaxcat.engine.storage.netcdf import result_file

if TYPE_CHECKING:
    import xarray as xr

_SIGNALS = ("distance", "error", "gap", "loss", "gradient_norm")


def _exploding(records: dict[str, np.ndarray]) -> np.ndarray | bool:
    """Which runs end a million times worse than they began, and are still growing fast.

    The driver gives up only near overflow, since a run may overshoot and return. A noise floor,
    however high, does not grow a hundredfold over the second half of a run.
    """
    name = next((name for name in _SIGNALS if name in records), None)
    if name is None:
        return False
    signal = records[name] + (records.get("consensus", 0) if name == "distance" else 0)
    start, last, half = (
        np.maximum(np.abs(signal[:, 0]), 1),
        signal[:, -1],
        (signal.shape[1] + 1) // 2,
    )
    growing = last > 100 * signal[:, :half].max(axis=1) if half > 1 else last > 1e12 * start
    return np.isfinite(last) & growing & (last > 1e6 * start)


class Results:
    """Holds the result in memory. `single` leaves out the dimension of seeds."""

    def __init__(self, plan: Plan, attributes: dict[str, Any], single: bool) -> None:
        request = self._request = plan.request
        self._attributes = attributes
        self._dims = request.grid.dims + (() if single else ("seed",))
        self._shape = request.grid.shape + (() if single else (len(plan.seeds),))
        self._coordinates = request.grid.coordinates() | {"step": request.points}
        if not single:
            self._coordinates["seed"] = plan.seeds.astype(np.int64)
        # Each large variable's own dimensions, and their sizes.
        steps, self._final = {"step": len(request.points)}, plan.variables.final
        recorded = {name: steps | sizes for name, sizes in plan.variables.recorded.items()}
        self._variables = recorded | self._final
        self._notes = {name: {"better": "higher"} for name in plan.variables.rising}
        self.diverged = np.zeros(request.runs, bool)
        self._stopped = np.full(request.runs, np.nan)
        self._arrays: dict[str, np.ndarray] = {}

    def warm_up(self) -> None:
        """Pay for xarray's slow first use now, while the workers compile."""
        with uncollected():
            import xarray as xr

            xr.Dataset(coords={"step": self._request.points[:1]})

    def add(self, tiles: list[Tile]) -> None:
        """Take in finished tiles. Together, in the order of their runs, they make few writes."""
        if not tiles:
            return
        runs = np.sort(np.concatenate([tile.runs for tile in tiles]))
        places = [np.searchsorted(runs, tile.runs) for tile in tiles]
        values = [tile.ends | tile.joined_records() for tile in tiles]
        for tile, known in zip(tiles, values, strict=True):
            self.diverged[tile.runs] = tile.ends["diverged"] | _exploding(known)
            stopped = tile.ends["stopped"]
            self._stopped[tile.runs] = np.where(stopped < 0, np.nan, stopped)
        after = self._request.points > self._stopped[runs, None]
        for name, sizes in self._variables.items():
            rows = np.full((len(runs), *sizes.values()), np.nan)
            for at, known in zip(places, values, strict=True):
                if name in known:
                    within: Any = (at, *map(slice, known[name].shape[1:]))
                    rows[within] = known[name]
            if name not in self._final:
                rows[after] = np.nan
            self._write(name, runs, rows)

    def _write(self, name: str, runs: np.ndarray, rows: np.ndarray) -> None:
        if name not in self._arrays:
            self._arrays[name] = np.empty((self._request.runs, *rows.shape[1:]))
        self._arrays[name][runs] = rows

    def _outcomes(self) -> dict[str, Any]:
        outcomes = {"status": np.where(self.diverged, "diverged", "ok")}
        if self._request.stops:
            outcomes["stopped_at"] = self._stopped
        return {
            name: (self._dims, values.reshape(self._shape)) for name, values in outcomes.items()
        }

    def dataset(self) -> "xr.Dataset":
        """The result, once every tile is in."""
        import xarray as xr

        variables = {
            name: (
                (*self._dims, *sizes),
                self._arrays[name].reshape(*self._shape, *sizes.values()),
                self._notes.get(name),
            )
            for name, sizes in self._variables.items()
        }
        return xr.Dataset(variables | self._outcomes(), self._coordinates, self._attributes)


class FileResults(Results):
    """Writes each tile into the netCDF file as it comes."""

    _file: Any

    @contextlib.contextmanager
    def writing(self, path: Path) -> Iterator[None]:
        """Take tiles within this block. The file appears, whole, at its end.

        A file that is there at the start is replaced; one that appears later is not.
        """
        import xarray as xr

        with result_file(path, overwrite=path.exists()) as self._file:
            frame = xr.Dataset(coords=self._coordinates, attrs=self._attributes)
            frame.to_netcdf(self._file, engine="h5netcdf")
            self._file.check()
            self._offsets = self._allocate()
            yield
            xr.Dataset(self._outcomes()).to_netcdf(self._file, mode="a", engine="h5netcdf")

    def _allocate(self) -> dict[str, int]:
        """Make room for each variable, unchunked, so that a run's values have a plain offset."""
        import h5netcdf
        import h5py

        with h5netcdf.File(self._file, "r+") as file:
            for name, sizes in self._variables.items():
                for dim in sizes.keys() - file.dimensions.keys():
                    file.dimensions[dim] = sizes[dim]
                variable = file.create_variable(name, (*self._dims, *sizes), "<f8")
                variable.attrs.update(self._notes.get(name, {}))
                variable[(0,) * variable.ndim] = np.nan  # HDF5 allocates at the first write
        self._file.check()
        with h5py.File(self._file, "r") as file:
            return {name: file[name].id.get_offset() for name in self._variables}

    def _write(self, name: str, runs: np.ndarray, rows: np.ndarray) -> None:
        starts = [0, *(np.flatnonzero(np.diff(runs) != 1) + 1).tolist(), len(runs)]
        rows = rows.astype("<f8", copy=False)
        for start, end in itertools.pairwise(starts):
            self._file.seek(self._offsets[name] + int(runs[start]) * rows[0].nbytes)
            self._file.write(rows[start:end])
        self._file.check()
