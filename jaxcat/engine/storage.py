"""Results on disk: netCDF, which plain xarray opens too."""

import contextlib
import io
import os
import platform
import re
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcat.base.errors import JaxcatError

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_LAZY_ABOVE = 256e6  # bytes


class ExistsError(JaxcatError, FileExistsError):
    """A file is in the way."""


def check_version(what: str, found: Any, known: int) -> None:
    """Refuse stored data from a later release."""
    if not isinstance(found, int) and getattr(getattr(found, "dtype", None), "kind", "") != "i":
        raise JaxcatError(f"{what} has the format version {found!r}, which is not a whole number.")
    if found > known:
        raise JaxcatError(
            f"{what} has format version {found}, but this jaxcat reads versions up to {known}. "
            "It was written by a newer release: upgrade jaxcat."
        )


def check_free(path: Path, overwrite: bool, how: str = "overwrite=True") -> None:
    """Refuse a path that cannot be written, or only by replacing a file unasked."""
    if path.is_dir():
        raise JaxcatError(f"{path} is a folder. Give a file's name, such as {path / 'result.nc'}.")
    if path.exists() and not overwrite:
        raise ExistsError(f"{path} already exists. Choose another name, or pass {how}.")
    require_writable(path)


def nearest_folder(path: Path) -> Path:
    """The first of a path's parents that exists."""
    return next(parent for parent in path.resolve().parents if parent.exists())


def require_writable(path: Path) -> None:
    """Refuse a file's path whose folder cannot be made, or written to."""
    folder = nearest_folder(path)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise JaxcatError(f"{path} cannot be written: {folder} is not a writable folder.")


def _host() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


def partials(folder: Path, names: str) -> dict[Path, tuple[str, int]]:
    """The unfinished files for the names that a pattern matches, with their host and process."""
    pattern = re.compile(rf"\.(?:{names})\.([0-9a-f]{{8}})-(\d+)-[0-9a-f]{{8}}\.partial")
    found = (pattern.fullmatch(name) for name in os.listdir(folder)) if folder.is_dir() else ()
    return {folder / match[0]: (match[1], int(match[2])) for match in found if match}


def remove_abandoned(path: Path) -> None:
    """Delete what killed processes of this machine had written towards `path`."""
    import psutil

    for partial, (host, process) in partials(path.parent, re.escape(path.name)).items():
        if host == _host() and not psutil.pid_exists(process):
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def atomically(path: Path, overwrite: bool = True, durable: bool = True) -> Iterator[Path]:
    """Give a path to write to, which becomes `path` only if all goes well.

    If `durable`, it is on the disk itself by then, and so survives a loss of power.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    mark = uuid.uuid4().hex[:8]
    partial = path.with_name(f".{path.name}.{_host()}-{os.getpid()}-{mark}.partial")
    try:
        yield partial
        if durable:
            with open(partial, "r+b") as file:
                os.fsync(file.fileno())
        if not overwrite and path.exists():
            os.replace(partial, beside := path.with_stem(f"{path.stem}-{mark}"))
            raise ExistsError(f"{path} appeared in the meantime, so this result is in {beside}.")
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


class _Deferring(io.FileIO):
    """Keeps a failed write from HDF5, which would crash the process when it closes the file."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def check(self) -> None:
        """Raise the failure, if there was one."""
        if self.failure:
            raise self.failure


@contextlib.contextmanager
def result_file(path: Path, overwrite: bool) -> Iterator[Any]:
    """A file for HDF5 to write, which becomes `path` only if all goes well."""
    remove_abandoned(path)
    with atomically(path, overwrite) as partial, _Deferring(partial, "w+") as file:
        try:
            yield file
        finally:
            if error := file.failure:
                message = f"Cannot write {path}: {error.strerror}. Make room, then repeat the call."
                raise OSError(error.errno, message) from error


def save(result: "xr.Dataset", path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write a result as netCDF. An existing file is replaced only if `overwrite`.

    Example:
        >>> problem = jc.problems.synthetic(agents=4, dim=3, condition=10)
        >>> result = jc.run(jc.methods.DSGD(), problem, jc.networks.ring(4), steps=200)
        >>> jc.save(result, "result.nc")
        >>> jc.load("result.nc").identical(result)
        True
    """
    if not hasattr(result, "data_vars"):
        raise JaxcatError(
            f"save takes a result (an xarray Dataset) and then a path, not {type(result).__name__}."
        )
    path = Path(path).expanduser()
    check_free(path, overwrite)
    with result_file(path, overwrite) as file:
        # Encodings left by an earlier load would cut longer labels short.
        stamped = result.drop_encoding().assign_attrs(format_version=FORMAT_VERSION)
        stamped.to_netcdf(file, engine="h5netcdf")


def load(path: str | os.PathLike, *, lazy: bool | None = None) -> "xr.Dataset":
    """Read a result written by `save` (which has an example) or by a sweep's `out=`.

    Args:
        lazy: Keep the file open and read values when they are used. By default, above 256 MB.
    """
    import xarray as xr

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no result file at {path}.")
    lazy = path.stat().st_size > _LAZY_ABOVE if lazy is None else lazy
    try:
        with contextlib.ExitStack() as closing:
            result = closing.enter_context(xr.open_dataset(path, engine="h5netcdf", cache=False))
            if "format_version" not in result.attrs:
                raise JaxcatError(
                    f"{path} is not a jaxcat result. Open it with xarray.open_dataset."
                )
            check_version(str(path), result.attrs["format_version"], FORMAT_VERSION)
            if not lazy:
                return result.load()
            closing.pop_all()
            return result
    except (JaxcatError, PermissionError):
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise JaxcatError(f"{path} is damaged, or is not a netCDF result: {error}") from error
