"""Limits on the size of input, set above real use and checked before allocating.

Read them as `limits.NAME` at the point of use, so that a user with more memory can raise one.
"""

from jaxcat.base.errors import JaxcatError

FILE_BYTES = 8 * 2**30  # a file, after decompression
EXPANSION = 250  # of a compressed file; real data reaches about 50
EXPANSION_FLOOR = 256 * 2**20  # any compressed file may expand this far
FEATURES = 10**8  # the widest public LIBSVM sets have 5.5e7
DENSE_BYTES = 2**30  # a dense array made from sparse or text columns
NODES = 2 * 10**6
PROBLEM_BYTES = 8 * 2**30  # one array of a problem, or the iterates of one run


def size(count: float) -> str:
    """A number of bytes, in the unit that suits it."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.3g} {unit}" if count < 1000 else f"{count:.0f} {unit}"
        count /= 1024
    return f"{count:.3g} TiB"


def check_dense(what: str, rows: int, columns: int, fix: str) -> None:
    """Refuse to blow compact data up into a huge dense float64 array."""
    needed = 8 * rows * columns
    if needed > DENSE_BYTES:
        raise JaxcatError(
            f"{what} would make a dense array of {rows:,} × {columns:,}, which needs "
            f"{size(needed)}; the limit is {size(DENSE_BYTES)}. {fix}"
        )
