"""The compiled block for a tile of runs, and the cache of such programs."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
from jax import Array, ShapeDtypeStruct
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxcat.base import code
from jaxcat.base.errors import JaxcatError
from jaxcat.engine.batching import callbacks, lanes, mapped, serial, stepping
from jaxcat.engine.batching.block import Block, Flags, Flat, Widened, one_run
from jaxcat.engine.batching.devices import Place
from jaxcat.engine.batching.tiling import Layout
from jaxcat.engine.run import driver

# On CPUs, XLA drops optimisation barriers before it fuses loops. It then recomputes a step for
# each neighbour, in a loop that is not vectorised, which costs a factor of two.
# Its emitter for tiny loops cannot compile the barriers that so remain.
_PASSES = "cse_barrier_expander,small-while-loop-hoisting"
_CPU_OPTIONS: dict[str, str | int] = {
    "xla_disable_hlo_passes": _PASSES,
    "xla_cpu_prefer_vector_width": 512,
}
# Where each core has a tile, an operation that is split over the cores only waits for them.
_ONE_CORE: dict[str, str | int] = {
    "xla_disable_hlo_passes": f"{_PASSES},cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
# `jax.vmap` draws an "rbg" key's numbers from the first run's key, and knows nothing of float64
# on the thread that serves a callback.
_NOT_FOR_VMAP = ("stablehlo.rng_bit_generator", "_callback(")

# A batched LAPACK call waits for XLA's other threads. One on each of them would wait for ever.
_lapack_lock = threading.Lock()

_WIDEN: dict[str, Callable[[Flat, Flags, int], Widened]] = {
    "vmap": mapped.widen,
    "lanes": lanes.widen,
    "serial": serial.widen,
}


class Signature(NamedTuple):
    """Everything that a compiled block depends on."""

    tree: PyTreeDef  # of a `driver.Run`
    leaves: tuple[ShapeDtypeStruct, ...]  # of one run
    varying: tuple[int, ...]  # the leaves with a value for each run
    spec: driver.Spec
    layout: Layout
    place: Place
    settings: Hashable  # JAX's, precision included
    fingerprint: str | None  # of what the user's code means at the moment, if there is any

    @property
    def key(self) -> Hashable:
        """Equal for those that can share a program. A user's code is known by what it does."""
        if self.fingerprint is None:
            return self
        return self.fingerprint, self.leaves, self.varying, self.layout, self.place, self.settings


class Axes(NamedTuple):
    """Which of a tile's two axes an array has: that of its groups, and that within a group."""

    groups: bool
    each: bool


class Traced(NamedTuple):
    """A block for a whole tile. In each list the carry comes first."""

    function: Callable[..., Sequence[Array]]
    inputs: list[ShapeDtypeStruct]
    names: list[str]  # of the carry's arrays
    input_axes: list[Axes]
    output_axes: list[Axes]
    outputs: PyTreeDef  # of those after the carry
    last: bool  # whether the tile's axes follow an array's own, or lead them

    def lower(self) -> Lowered:
        """The program, which reuses the carry's memory."""
        size = len(self.names)
        kept = [leaf.sharding for leaf in self.inputs[:size]]
        shardings = kept + [None] * (len(self.output_axes) - size)
        jitted = jax.jit(self.function, out_shardings=shardings, donate_argnums=range(size))
        return jitted.lower(*self.inputs)


def trace(signature: Signature) -> Traced:
    """Trace the block for one run, and widen it. Call this in the run's precision."""
    layout, spec = signature.layout, signature.spec
    run, last = jax.tree.unflatten(signature.tree, signature.leaves), layout.batching == "lanes"
    advance = driver.advance
    if layout.batching == "vmap":
        advance = functools.partial(mapped.advance, layout.stride)
    elif signature.place.platform == "cpu" and len(signature.place.devices) == 1:
        advance = functools.partial(stepping.advance, layout.batching == "serial")
    if last and layout.width > 1:
        spec = spec._replace(laplacian=lanes.laplacian)
    block, outputs = one_run(run, spec, advance, layout.rows, layout.together)
    if layout.batching != "vmap" and jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        block = callbacks.in_float64(block)

    def placed(shape: tuple[int, ...], one: ShapeDtypeStruct) -> ShapeDtypeStruct:
        sharding = signature.place.sharding(one.shape, run.problem.agents)
        if not last and isinstance(sharding, jax.NamedSharding):
            lead = [None] * (len(shape) - one.ndim)
            sharding = sharding.update(spec=jax.P(*lead, *sharding.spec))
        return ShapeDtypeStruct(shape, one.dtype, sharding=sharding)

    size, alone = len(block.names), block.inputs
    differ = [False] * size + [i in signature.varying for i in range(len(signature.leaves))]
    ins = [[False] * len(alone)] * 2
    outs = [[False] * (size + outputs.num_leaves)] * 2
    for axis in (0, 1) if last else (1, 0):  # either way, an array's axes end up as (groups, each)
        width = (layout.groups, layout.each)[axis]
        if width > 1 or (layout.batching, layout.width, axis) == ("vmap", 1, 1):
            varies = [*differ, axis == 0, *[False] * len(Block._fields)]
            wide = _WIDEN[layout.batching](block, varies, width)
            ins[axis], outs[axis] = list(wide.inputs), list(wide.outputs)
            shapes = [
                ShapeDtypeStruct((*one.shape, width) if last else (width, *one.shape), one.dtype)
                if flag
                else one
                for one, flag in zip(block.inputs, wide.inputs, strict=True)
            ]
            block = Flat(wide.function, shapes, block.names)
    inputs = [placed(wide.shape, one) for wide, one in zip(block.inputs, alone, strict=True)]
    axes = [*map(Axes, *ins)], [*map(Axes, *outs)]
    return Traced(block.function, inputs, block.names, *axes, outputs, last)


def lower(signature: Signature) -> tuple[Traced, Lowered, str]:
    """The tile's program and its text. Runs that cannot be batched as asked take turns."""
    layout = signature.layout
    if layout.batching == "vmap" or (layout.batching == "lanes" and layout.width > 1):
        try:
            lowered = (traced := trace(signature)).lower()
            text = lowered.as_text()
            if layout.batching == "lanes" or not any(sign in text for sign in _NOT_FOR_VMAP):
                return traced, lowered, text
        except JaxcatError:
            raise
        except Exception:  # a fault in the user's own code is raised again below
            pass
    traced = trace(signature._replace(layout=layout._replace(batching="serial")))
    return traced, (lowered := traced.lower()), lowered.as_text()


def _compile(lowered: Lowered, signature: Signature) -> Compiled:
    if signature.place.platform != "cpu":
        return lowered.compile()
    try:
        options = _CPU_OPTIONS | ({} if signature.layout.spread else _ONE_CORE)
        return lowered.compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:  # the options only buy speed
        return lowered.compile()


class Program:
    """A block that is compiled when it is first needed, by one thread only."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._built: tuple[Traced, Compiled] | None = None
        # Hold it while the executable runs.
        self.turn: contextlib.AbstractContextManager[object] = contextlib.nullcontext()

    @property
    def is_compiled(self) -> bool:
        return self._built is not None

    def compiled(self, signature: Signature) -> tuple[Traced, Compiled]:
        """The traced block and its executable."""
        with self._lock:
            if self._built is None:
                with code.afresh((signature.tree, signature.spec)):
                    traced, lowered, text = lower(signature)
                if "@lapack_" in text:
                    self.turn = _lapack_lock
                self._built = traced, _compile(lowered, signature)
            return self._built


_KEPT = 128
_programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_programs_lock = threading.Lock()


def program(signature: Signature) -> Program:
    """The one program for this signature."""
    key = signature.key
    with _programs_lock:
        _programs[key] = found = _programs.pop(key, None) or Program()
        if len(_programs) > _KEPT:
            _programs.popitem(last=False)
    return found
