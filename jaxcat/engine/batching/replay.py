"""`vmap` with the runs on the last axis: a traced function is replayed, primitive by primitive.

A primitive with no rule of ours goes through `jax.vmap`. Where that fails, or would give a run
other numbers than it gets alone, the runs take turns at that primitive.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params

from jaxcat.base.tracing import shaped
from jaxcat.engine.batching.block import Flags
from jaxcat.engine.batching.lane_rules import RULES, spread
from jaxcat.engine.batching.serial import in_turn

CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# Their rules in `jax.vmap` take the runs on any axis. Other libraries' may assume the first.
_ANY_AXIS = {member.name for member in vars(lax).values() if isinstance(member, Primitive)}


def _either(first: Flags, second: Flags) -> list[bool]:
    return [a or b for a, b in zip(first, second, strict=True)]


def scan_parts(eqn: JaxprEqn) -> tuple[int, int]:
    """Where a scan's carry starts and ends. Read from the shapes: JAX's own record varies."""
    body = eqn.params["jaxpr"].jaxpr
    sliced = sum(
        shaped(a).ndim > shaped(b).ndim for a, b in zip(eqn.invars, body.invars, strict=True)
    )
    carried = sum(
        shaped(a).ndim == shaped(b).ndim for a, b in zip(eqn.outvars, body.outvars, strict=True)
    )
    end = len(eqn.invars) - sliced
    return end - carried, end


def settle(body: ClosedJaxpr, flags: Flags, start: int, end: int) -> list[bool]:
    """`flags` once inputs start:end, which are the body's first outputs, have been fed back."""
    flags = list(flags)
    while True:
        carry = _either(flags[start:end], reach(body, flags)[: end - start])
        if carry == flags[start:end]:
            return flags
        flags[start:end] = carry


def _while_flags(eqn: JaxprEqn, flags: Flags) -> list[bool] | None:
    """The flags of a while loop's body, or None if the runs leave it at different times."""
    tests, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    inner = settle(eqn.params["body_jaxpr"], flags[tests:], fixed, len(flags) - tests)
    return None if reach(eqn.params["cond_jaxpr"], [*flags[:tests], *inner[fixed:]])[0] else inner


def _outputs(eqn: JaxprEqn, flags: Flags) -> list[bool]:
    name, params = eqn.primitive.name, eqn.params
    if not any(flags):
        return [False] * len(eqn.outvars)
    if name in CALLS:
        return reach(params[CALLS[name]], flags)
    if name == "optimization_barrier":
        return list(flags)
    if name == "scan":
        start, end = scan_parts(eqn)
        inner = settle(params["jaxpr"], flags, start, end)
        return inner[start:end] + reach(params["jaxpr"], inner)[end - start :]
    if name == "while" and (body := _while_flags(eqn, flags)):
        return body[params["body_nconsts"] :]
    if name == "cond" and not flags[0]:
        return [
            any(f) for f in zip(*(reach(b, flags[1:]) for b in params["branches"]), strict=True)
        ]
    return [True] * len(eqn.outvars)


def reach(traced: ClosedJaxpr, flags: Flags) -> list[bool]:
    """Which outputs of a traced function differ between runs, if the flagged inputs do."""
    varying = {var for var, flag in zip(traced.jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Sequence[Var | Literal]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in varying for atom in atoms]

    for eqn in traced.jaxpr.eqns:
        if any(isinstance(var.aval, jax.ref.AbstractRef) for var in eqn.invars):
            raise NotImplementedError("What is written to a mutable array cannot be followed.")
        outputs = _outputs(eqn, read(eqn.invars))
        varying.update(var for var, flag in zip(eqn.outvars, outputs, strict=True) if flag)
    return read(traced.jaxpr.outvars)


def _widen(values: Sequence[Array], have: Flags, want: Flags, width: int) -> list[Array]:
    triples = zip(values, have, want, strict=True)
    return [spread(value, width) if wanted and not had else value for value, had, wanted in triples]


def replay(
    traced: ClosedJaxpr, values: Sequence[Array], flags: Flags, want: Flags, width: int
) -> list[Array]:
    """Evaluate a traced function for `width` runs. `want` must cover `reach(traced, flags)`."""
    jaxpr = traced.jaxpr
    env = {var: (value, False) for var, value in zip(jaxpr.constvars, traced.consts, strict=True)}
    env.update(zip(jaxpr.invars, zip(values, flags, strict=True), strict=True))

    def read(atoms: Sequence[Var | Literal]) -> tuple[list[Array], list[bool]]:
        pairs = [(a.val, False) if isinstance(a, Literal) else env[a] for a in atoms]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    for eqn in jaxpr.eqns:
        inputs, marks = read(eqn.invars)
        outputs = _outputs(eqn, marks)
        results = _apply(eqn, inputs, marks, outputs, width)
        env.update(zip(eqn.outvars, zip(results, outputs, strict=True), strict=True))
    return _widen(*read(jaxpr.outvars), want, width)


def bound(eqn: JaxprEqn, *operands: Array) -> Sequence[Array]:
    """The results of an equation's operation on these operands."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def _apply(
    eqn: JaxprEqn, values: list[Array], flags: Flags, want: Flags, width: int
) -> Sequence[Array]:
    name, params, bind = eqn.primitive.name, eqn.params, functools.partial(bound, eqn)
    if not any(flags) or name == "optimization_barrier":
        return bind(*values)
    if name in CALLS:
        return replay(params[CALLS[name]], values, flags, want, width)
    if name == "scan":
        return _scan(eqn, values, flags, want, width)
    if name == "while" and (body := _while_flags(eqn, flags)):
        return _while(eqn, values, flags, body, width)
    if name == "cond":
        return _cond(eqn, values, flags, want, width)
    if name in RULES and (result := RULES[name](eqn, values, flags, width)) is not None:
        return [result]
    return _by_jax(eqn, bind, values, flags)


def _draws_by_batch(eqn: JaxprEqn) -> bool:
    """Whether it may use a generator such as "rbg", which under `jax.vmap` reads only one key."""
    types = {str(shaped(var).dtype) for var in eqn.invars}
    return (
        eqn.primitive.name == "rng_bit_generator"
        or any(name.startswith("key<") for name in types - {"key<fry>"})
        or any(_draws_by_batch(e) for inner in jaxprs_in_params(eqn.params) for e in inner.eqns)
    )


def _by_jax(
    eqn: JaxprEqn, bind: Callable[..., Sequence[Array]], values: list[Array], flags: Flags
) -> Sequence[Array]:
    def with_runs_at(axis: int) -> list[Array]:
        return [jnp.moveaxis(v, -1, axis) if f else v for v, f in zip(values, flags, strict=True)]

    if not _draws_by_batch(eqn):
        axis = -1 if eqn.primitive.name in _ANY_AXIS else 0
        with contextlib.suppress(NotImplementedError):
            mapped = jax.vmap(bind, [axis if flag else None for flag in flags], out_axes=-1)
            return mapped(*with_runs_at(axis))
    return [jnp.moveaxis(result, 0, -1) for result in in_turn(bind, with_runs_at(0), flags)]


def _cond(eqn: JaxprEqn, values: list[Array], flags: Flags, want: Flags, width: int) -> list[Array]:
    branches = [
        lambda *operands, branch=branch: replay(branch, operands, flags[1:], want, width)
        for branch in eqn.params["branches"]
    ]
    if platforms := eqn.params.get("branches_platforms"):
        pairs = zip(platforms, branches, strict=True)
        named = {name: branch for names, branch in pairs for name in names or ["default"]}
        return lax.platform_dependent(*values[1:], **named)
    if not flags[0]:
        return lax.switch(values[0], branches, *values[1:])
    # The runs disagree on the branch, so all are computed.
    choices = zip(*(branch(*values[1:]) for branch in branches), strict=True)
    return [lax.select_n(jnp.broadcast_to(values[0], each[0].shape), *each) for each in choices]


def _scan(eqn: JaxprEqn, values: list[Array], flags: Flags, want: Flags, width: int) -> list[Array]:
    start, end = scan_parts(eqn)
    inner = settle(eqn.params["jaxpr"], flags, start, end)
    values = _widen(values, flags, inner, width)

    def body(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        out = replay(eqn.params["jaxpr"], [*values[:start], *carry, *slices], inner, want, width)
        return out[: end - start], out[end - start :]

    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(body, values[start:end], values[end:], **options)
    return [*carry, *stacked]


def _while(
    eqn: JaxprEqn, values: list[Array], flags: Flags, inner: Flags, width: int
) -> list[Array]:
    tests, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    operands = _widen(values[tests:], flags[tests:], inner, width)

    def test(carry: list[Array]) -> Array:
        marks = [*flags[:tests], *inner[fixed:]]
        return replay(eqn.params["cond_jaxpr"], [*values[:tests], *carry], marks, [False], width)[0]

    def body(carry: list[Array]) -> list[Array]:
        inputs = [*operands[:fixed], *carry]
        return replay(eqn.params["body_jaxpr"], inputs, inner, inner[fixed:], width)

    return lax.while_loop(test, body, operands[fixed:])
