"""A model's weights as separate arrays from step to step, for a method that sees one flat x.

Each gradient would copy the weights out of x, and their slopes back into one vector. Instead, the
traced loop is replayed with every long row held in parts. An operation with no rule here gets its
operands joined, so the numbers are the same either way.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxcat.base.tracing import shaped
from jaxcat.engine.batching.lane_rules import ELEMENTWISE
from jaxcat.engine.batching.replay import CALLS, bound, scan_parts

Value = Array | list[Array]  # whole, or cut along its last axis
Params = dict[str, object]

_LARGE = 2**12  # numbers over all agents, whose copying costs more than a further loop
_MOST = 16  # parts of their own, since each is compiled apart
_CONTROL = {*CALLS, "optimization_barrier", "cond", "while", "scan"}


def cuts_for(lengths: Sequence[int], agents: int) -> tuple[int, ...]:
    """Where the parts start and end. Small arrays that follow each other share one."""
    ends = [0, *itertools.accumulate(lengths)]
    largest = sorted(range(len(lengths)), key=lambda at: -lengths[at])[:_MOST]
    own = [at for at in largest if agents * lengths[at] >= _LARGE]
    return tuple(sorted({0, ends[-1], *(ends[at + side] for at in own for side in (0, 1))}))


def _whole(value: Value) -> Array:
    return jnp.concatenate(value, axis=-1) if isinstance(value, list) else value


def _by_column(eqn: JaxprEqn, size: int) -> tuple[Sequence[int], Params] | None:
    """If each column is treated alone: the operands to cut, and what differs for a part."""
    name, params = eqn.primitive.name, eqn.params
    given, result = [shaped(var) for var in eqn.invars], shaped(eqn.outvars[0])
    last, length = given[0].ndim - 1, result.shape[-1]
    same = given[0].shape[-1:] == (length,)
    if name in ELEMENTWISE or (name == "concatenate" and params["dimension"] != last):
        return [at for at, one in enumerate(given) if one.shape[-1:] == (length,)], {}
    if name == "dot_general":
        (_, summed), (_, batch) = params["dimension_numbers"]
        free = given[1].ndim > 0 and given[1].ndim - 1 not in (*summed, *batch)
        return ([1], {}) if free else None
    if not same:
        return None
    if name == "broadcast_in_dim" and params["broadcast_dimensions"][-1] == result.ndim - 1:
        return [0], {"shape": (*result.shape[:-1], size)}
    if name == "slice":
        return [0], {"limit_indices": (*params["limit_indices"][:-1], size)}
    if name == "gather":
        axes = params["dimension_numbers"]
        whole = params["slice_sizes"][-1] == length and last not in axes.start_index_map
        if whole and axes.offset_dims[-1:] == (result.ndim - 1,):
            return [0], {"slice_sizes": (*params["slice_sizes"][:-1], size)}
    return None


@dataclasses.dataclass(frozen=True)
class Parts:
    """Replays programs with their rows of length `cuts[-1]` cut at `cuts`."""

    cuts: tuple[int, ...]
    agents: int

    def call(self, traced: ClosedJaxpr, arrays: Sequence[Array]) -> list[Array]:
        """What the program gives on a CPU."""
        return [_whole(value) for value in self._replay(traced, arrays)]

    def _is_long(self, var: Var | Literal) -> bool:
        """Whether it is like x or one of its rows. A table of many rows stays whole."""
        if not isinstance(array := var.aval, jax.core.ShapedArray):
            return False
        dim = self.cuts[-1]
        floats = array.shape[-1:] == (dim,) and jnp.issubdtype(array.dtype, jnp.floating)
        return floats and array.size <= self.agents * dim

    def _cut(self, value: Value) -> list[Array]:
        if isinstance(value, list):
            return value
        return [lax.slice_in_dim(value, a, b, axis=-1) for a, b in itertools.pairwise(self.cuts)]

    def _settled(self, values: Sequence[Value], like: Sequence[Var | Literal]) -> list[Value]:
        """In the one form that their types give them, as a loop's carry needs."""
        pairs = zip(values, like, strict=True)
        return [self._cut(value) if self._is_long(var) else _whole(value) for value, var in pairs]

    def _replay(self, traced: ClosedJaxpr, values: Sequence[Value]) -> list[Value]:
        jaxpr = traced.jaxpr
        env = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *values), strict=True))

        def read(atoms: Sequence[Var | Literal]) -> list[Value]:
            return [atom.val if isinstance(atom, Literal) else env[atom] for atom in atoms]

        for eqn in jaxpr.eqns:
            inputs = read(eqn.invars)
            rule = self._control if eqn.primitive.name in _CONTROL else self._operation
            if (results := rule(eqn, inputs)) is None:
                results = bound(eqn, *map(_whole, inputs))
            env.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _control(self, eqn: JaxprEqn, values: list[Value]) -> Sequence[Value] | None:
        name, params = eqn.primitive.name, eqn.params
        if not any(map(self._is_long, (*eqn.invars, *eqn.outvars))):
            return None
        if name in CALLS:
            return self._replay(params[CALLS[name]], values)
        if name == "optimization_barrier":
            return lax.optimization_barrier(values)
        if name == "cond" and (platforms := params.get("branches_platforms")):
            at = next(at for at, names in enumerate(platforms) if not names or "cpu" in names)
            return self._replay(params["branches"][at], values[1:])
        if name == "cond":
            branches = [
                lambda one=one: self._settled(self._replay(one, values[1:]), eqn.outvars)
                for one in params["branches"]
            ]
            return lax.switch(_whole(values[0]), branches)
        if name == "scan":
            return self._scan(eqn, values)
        # A loop under `vmap` tests each row apart, which `lax.while_loop` does not take.
        return None if params["cond_jaxpr"].out_avals[0].shape else self._while(eqn, values)

    def _while(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        tests = eqn.params["cond_nconsts"]
        start = tests + eqn.params["body_nconsts"]

        def test(carry: list[Value]) -> Array:
            return _whole(self._replay(eqn.params["cond_jaxpr"], [*values[:tests], *carry])[0])

        def body(carry: list[Value]) -> list[Value]:
            after = self._replay(eqn.params["body_jaxpr"], [*values[tests:start], *carry])
            return self._settled(after, eqn.outvars)

        return lax.while_loop(test, body, self._settled(values[start:], eqn.outvars))

    def _scan(self, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
        (start, end), traced = scan_parts(eqn), eqn.params["jaxpr"]

        def body(carry: list[Value], slices: list[Value]) -> tuple[list[Value], list[Value]]:
            after = self._replay(traced, [*values[:start], *carry, *slices])
            after = self._settled(after, traced.jaxpr.outvars)
            return after[: end - start], after[end - start :]

        first = self._settled(values[start:end], eqn.invars[start:end])
        # A scan along a row itself takes one number at a time.
        pairs = zip(values[end:], eqn.invars[end:], strict=True)
        slices = [value if shaped(var).ndim > 1 else _whole(value) for value, var in pairs]
        options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(body, first, slices, **options)
        return [*carry, *stacked]

    def _operation(self, eqn: JaxprEqn, values: list[Value]) -> Sequence[Value] | None:
        name, params = eqn.primitive.name, eqn.params
        if len(eqn.outvars) != 1 or not isinstance(
            out := eqn.outvars[0].aval, jax.core.ShapedArray
        ):
            return None
        is_row = out.shape[-1:] == self.cuts[-1:]
        if is_row and name == "concatenate" and params["dimension"] == out.ndim - 1:
            return self._grouped([_whole(value) for value in values])
        if not any(isinstance(value, list) for value in values):
            return None
        if not is_row:
            return self._within(eqn, values[0]) if name == "slice" else None
        results: list[Array] = []
        for part, (start, end) in enumerate(itertools.pairwise(self.cuts)):
            if (rule := _by_column(eqn, end - start)) is None:
                return None
            cut, changes = rule
            own = [self._cut(v)[part] if at in cut else _whole(v) for at, v in enumerate(values)]
            results += bound(eqn.replace(params=params | changes), *own)
        return [results]  # one result, in parts

    def _grouped(self, arrays: list[Array]) -> list[Value] | None:
        """Their concatenation, in parts."""
        ends = [0, *itertools.accumulate(jnp.shape(array)[-1] for array in arrays)]
        if not set(self.cuts) <= set(ends):
            return None
        places = itertools.pairwise(map(ends.index, self.cuts))
        return [[jnp.concatenate(arrays[first:last], axis=-1) for first, last in places]]

    def _within(self, eqn: JaxprEqn, value: Value) -> Sequence[Value] | None:
        """A slice that lies within one part."""
        edges = {key: eqn.params[key] for key in ("start_indices", "limit_indices")}
        for part, (start, end) in zip(value, itertools.pairwise(self.cuts), strict=True):
            if start <= edges["start_indices"][-1] and edges["limit_indices"][-1] <= end:
                moved = {key: (*at[:-1], at[-1] - start) for key, at in edges.items()}
                return bound(eqn.replace(params=eqn.params | moved), part)
        return None
