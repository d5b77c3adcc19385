"""What all the tiles of one family share."""

import dataclasses
import functools
import threading
from collections.abc import Hashable

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.tree_util import PyTreeDef

from jaxcat.base import code
from jaxcat.base.types import AnyArray
from jaxcat.engine.batching import block
from jaxcat.engine.batching.devices import Place, jax_settings
from jaxcat.engine.batching.program import Signature, Traced
from jaxcat.engine.batching.tiling import Layout
from jaxcat.engine.run.driver import Run, Spec

Form = dict[str, ShapeDtypeStruct]
Shapes = tuple[ShapeDtypeStruct, ...]

_placing = threading.Lock()  # or each thread that starts would make its own copy of the data


def _shapes(run: Run, dtype: str) -> tuple[PyTreeDef, Shapes]:
    """The run's structure, and its leaves as a program takes them. Call it in that precision."""

    def shape(leaf: AnyArray) -> ShapeDtypeStruct:
        own = np.result_type(leaf)
        kept = np.dtype(dtype) if own.kind == "f" else jax.dtypes.canonicalize_dtype(own)
        return ShapeDtypeStruct(np.shape(leaf), kept)

    leaves, tree = jax.tree.flatten(run)
    return tree, tuple(map(shape, leaves))


def shared_bytes(run: Run, dtype: str) -> int:
    """The memory of a run's own arrays, such as its data, on a device."""
    with jax.enable_x64(dtype == "float64"):
        return sum(leaf.size * leaf.dtype.itemsize for leaf in _shapes(run, dtype)[1])


@functools.lru_cache(maxsize=128)
def _form(tree: PyTreeDef, leaves: Shapes, spec: Spec, settings: Hashable) -> Form:
    return block.state_form(jax.tree.unflatten(tree, leaves), spec)


def state_form(run: Run, spec: Spec, dtype: str) -> Form:
    """Each array that a run carries, by its name in `Tile.state`."""
    with jax.enable_x64(dtype == "float64"):
        tree, leaves = _shapes(run, dtype)
        if not code.has_user_code((tree, spec)):
            return _form(tree, leaves, spec, jax_settings())
        with code.afresh((tree, spec)):
            return block.state_form(jax.tree.unflatten(tree, leaves), spec)


@dataclasses.dataclass
class Job:
    """One family's runs, as a worker needs to know them. It lasts for one call."""

    run: Run
    varying: tuple[int, ...]
    spec: Spec
    points: np.ndarray  # the recorded steps
    dtype: str
    layout: Layout
    tiles: int  # about how many there are
    pace: dict[int, float] = dataclasses.field(default_factory=dict)  # seconds a step, by width
    placed: dict[Place, list[Array | None]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _flat(self) -> tuple[PyTreeDef, Shapes, str | None]:
        tree, leaves = _shapes(self.run, self.dtype)
        if not code.has_user_code((tree, self.spec)):
            return tree, leaves, None
        sample = functools.partial(block.sample, self.spec)
        return tree, leaves, code.fingerprint(sample, jax.tree.unflatten(tree, leaves))

    def signature(self, layout: Layout, place: Place) -> Signature:
        """What its program depends on. Call this in the job's precision."""
        tree, leaves, fingerprint = self._flat
        varying = self.varying if layout.width > 1 else ()
        return Signature(
            tree, leaves, varying, self.spec, layout, place, jax_settings(), fingerprint
        )

    def shared(self, place: Place, traced: Traced) -> list[Array | None]:
        """The run's leaves on the device, copied there once. The varying ones are None."""
        with _placing:
            if (found := self.placed.get(place)) is None:
                pairs = zip(
                    jax.tree.leaves(self.run), traced.inputs[len(traced.names) :], strict=False
                )
                self.placed[place] = found = [
                    None
                    if i in self.varying
                    else jax.device_put(np.asarray(leaf, to.dtype), to.sharding)
                    for i, (leaf, to) in enumerate(pairs)
                ]
        return found
