"""A folder from which a sweep resumes, or grows by more steps and seeds.

`experiment.json` says what is being computed. Each `piece-*.npz` holds all that is known of
some runs at one step: their state and their records. A piece is written whole or not at all,
its checksums show damage, and it is deleted once newer pieces cover all of its runs.
"""

import contextlib
import io
import json
import math
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcat.base.errors import JaxcatError
from jaxcat.engine.describe import flattened
from jaxcat.engine.plan import Plan
from jaxcat.engine.storage import atomically, check_version
from jaxcat.engine.tiles import Tile

FORMAT_VERSION = 1
_MANIFEST = "experiment.json"
_HEADER = ("format_version", "experiment", "cells", "seeds", "position", "points", "ends.stopped")
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if (type(a) in (int, float) and type(b) is float) or (type(a) is float and type(b) is int):
        # A derived default may differ in its last digits from one machine to the next.
        return math.isclose(a, b, rel_tol=1e-10)
    return a == b


def _differences(stored: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    def shown(value: Any) -> str:
        text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
        return text if len(text) <= 70 else f"{text[:67]}..."

    there, here = flattened(stored), flattened(asked)
    # What the user chose comes before the defaults that follow from it.
    keys = sorted(here | there, key=lambda key: key.startswith(("method.", "used.")))
    return [
        f"{key} is {shown(there.get(key))} there and {shown(here.get(key))} here"
        for key in keys
        if not _same(there.get(key), here.get(key))
    ]


def _read(path: Path, names: tuple[str, ...] | None = None) -> dict[str, np.ndarray] | None:
    """A piece's arrays, or None if it is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            listed = json.loads(archive.read("contents.json"))
            return {
                name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                for name in names or listed
            }
    except _DAMAGE:
        return None


class Checkpoint:
    """The pieces of one sweep, in a folder that this process alone holds."""

    def __init__(self, folder: Path, plan: Plan, experiment: dict[str, Any]) -> None:
        self._folder, self._plan = folder, plan
        self._experiment = experiment | {"dimensions": list(plan.request.grid.dims)}
        self._pieces: list[Path] = []
        self._holds: list[int] = []  # for each piece, the runs of which it has the newest state
        self._newest = np.full(plan.request.runs, -1, np.int32)  # each run's piece

    @contextlib.contextmanager
    def opened(self) -> Iterator["Checkpoint"]:
        """Lock the folder, check that it is this experiment's, and list what it holds."""
        import filelock

        if self._folder.exists() and not self._folder.is_dir():
            raise JaxcatError(f"checkpoint must be a folder, but {self._folder} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self._folder / "lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise JaxcatError(
                f"Another sweep is using the checkpoint {self._folder}. Wait for it to end, or "
                "give this one a folder of its own."
            ) from None
        try:
            self._identity = self._claim()
            for leftover in self._folder.glob(".*.partial"):
                leftover.unlink()
            self._index()
            yield self
        finally:
            lock.release()

    def _claim(self) -> str:
        """The name that this folder's pieces carry."""
        path = self._folder / _MANIFEST
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
            check_version(
                f"The checkpoint {self._folder}", manifest["format_version"], FORMAT_VERSION
            )
            identity, stored = str(manifest["identity"]), dict(manifest["experiment"])
        except JaxcatError:
            raise
        except (*_DAMAGE, TypeError):
            # With no word of what they hold, any pieces here count as damaged too.
            identity, stored = uuid.uuid4().hex, self._experiment
            manifest = {
                "format_version": FORMAT_VERSION,
                "identity": identity,
                "experiment": stored,
            }
            with self._writing(path) as partial:
                partial.write_text(json.dumps(manifest), encoding="utf-8")
        if found := _differences(stored, self._experiment):
            raise self._refusal("; ".join(found[:5]))
        return identity

    def _refusal(self, difference: str) -> JaxcatError:
        return JaxcatError(
            f"The checkpoint {self._folder} is of another experiment: {difference}. Repeat that "
            "call (more steps or seeds are fine), or use another folder."
        )

    def _index(self) -> None:
        headers = []
        for path in sorted(self._folder.glob("piece-*.npz")):
            header = _read(path, _HEADER)
            if header is None:
                path.unlink()
            elif header["experiment"] == self._identity:
                check_version(str(path), header["format_version"][()], FORMAT_VERSION)
                headers.append((path, header))
        for path, header in sorted(headers, key=lambda entry: int(entry[1]["position"])):
            runs = self._runs(header)
            self._register(path, runs[runs >= 0], int((runs < 0).sum()))

    def _runs(self, piece: dict[str, np.ndarray]) -> np.ndarray:
        """The number here of each of a piece's runs, or −1 for one that this call cannot use."""
        plan, request = self._plan, self._plan.request
        order = np.argsort(plan.seeds)
        at = order[np.searchsorted(plan.seeds, piece["seeds"], sorter=order) % len(order)]
        stopped = piece["ends.stopped"]
        wanted = (plan.seeds[at] == piece["seeds"]) & (
            (stopped < 0) | np.isin(stopped, request.points)
        )
        if wanted.any() and piece["position"] > request.steps:
            raise self._refusal(
                f"it has run {piece['position']:,} steps, and steps is {request.steps:,}"
            )
        passed = request.points[request.points <= piece["position"]]
        if wanted.any() and len(missing := np.setdiff1d(passed, piece["points"])):
            raise self._refusal(f"it did not record step {missing[0]}, which record_every asks for")
        return np.where(wanted, piece["cells"] * len(order) + at, -1)

    def _register(self, path: Path, runs: np.ndarray, others: int = 0) -> None:
        older, counts = np.unique(self._newest[runs], return_counts=True)
        self._newest[runs] = len(self._pieces)
        self._pieces.append(path)
        self._holds.append(len(runs) + others)
        for piece, count in zip(older.tolist(), counts.tolist(), strict=True):
            if piece >= 0:
                self._holds[piece] -= count
                if not self._holds[piece]:
                    self._pieces[piece].unlink(missing_ok=True)

    def restore(self, begun: np.ndarray) -> Iterator[tuple[int, Tile]]:
        """Each stored tile and its family, a piece at a time. Their runs are marked in `begun`."""
        plan = self._plan
        family_of = np.empty(plan.request.grid.size, np.int32)
        for number, family in enumerate(plan.families):
            family_of[family.cells] = number
        for number, path in enumerate(list(self._pieces)):
            if not self._holds[number] or (piece := _read(path)) is None:
                continue
            runs = self._runs(piece)
            mine = np.flatnonzero((runs >= 0) & (self._newest[runs] == number))
            begun[runs[mine]] = True
            asked = np.isin(piece["points"], plan.request.points)
            for family in np.unique(family_of[piece["cells"][mine]]).tolist():
                kin = mine[family_of[piece["cells"][mine]] == family]
                for rows in (kin[cut] for cut in plan.cut(family, runs[kin])):
                    tile = plan.tile(family, runs[rows])
                    tile.position = int(piece["position"])
                    tile.state, tile.ends = _part(piece, "state", rows), _part(piece, "ends", rows)
                    tile.records = [
                        {k: v[:, asked] for k, v in _part(piece, "records", rows).items()}
                    ]
                    yield family, tile

    def write(self, tiles: list[Tile]) -> None:
        """Store tiles of one family."""
        points = self._plan.request.points
        for position in {tile.position for tile in tiles}:
            alike = [tile for tile in tiles if tile.position == position]
            runs = np.concatenate([tile.runs for tile in alike])
            arrays = {
                "format_version": np.int64(FORMAT_VERSION),
                "experiment": np.str_(self._identity),
                "cells": runs // len(self._plan.seeds),
                "seeds": np.concatenate([tile.seeds for tile in alike]),
                "position": np.int64(position),
                "points": points[points <= position],
            }
            parts = [
                {"state": tile.state, "ends": tile.ends, "records": tile.joined_records()}
                for tile in alike
            ]
            for group, members in parts[0].items():
                for name in members:
                    arrays[f"{group}.{name}"] = np.concatenate(
                        [part[group][name] for part in parts]
                    )
            path = self._folder / f"piece-{uuid.uuid4().hex}.npz"
            with self._writing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
                # The archive's own directory has no checksum, so a lost entry would not show.
                archive.writestr("contents.json", json.dumps(list(arrays)))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                        np.save(file, array, allow_pickle=False)
            self._register(path, runs)

    @contextlib.contextmanager
    def _writing(self, path: Path) -> Iterator[Path]:
        try:
            with atomically(path) as partial:
                yield partial
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the checkpoint {self._folder}: {error.strerror or error}. What "
                "it holds is safe. Make room, then repeat the call to resume.",
            ) from error


def _part(piece: dict[str, np.ndarray], group: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    prefix = f"{group}."
    return {k.removeprefix(prefix): v[rows] for k, v in piece.items() if k.startswith(prefix)}
