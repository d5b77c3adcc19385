"""One run, as pure functions. `simulate` scans them, and a sweep batches them."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcat.base.checks import is_key, shape_of
from jaxcat.base.errors import JaxcatError
from jaxcat.base.metric import Memory
from jaxcat.base.types import AnyArray, PyTree, Real, Whole
from jaxcat.engine.run import metrics
from jaxcat.engine.run.costs import COSTS, Limit
from jaxcat.methods.accounts import MODEL, TRAFFIC, Accounts, Carried, Ledger, Work
from jaxcat.methods.base import Method, MethodState
from jaxcat.methods.context import Context, missing_buffers, plain_laplacian
from jaxcat.methods.view import View
from jaxcat.networks.base import Laplacian, Network
from jaxcat.problems.base import Problem

DIVERGED_BEYOND = 1e15  # times the problem's scale: the largest of 1, |x0| and |x*|
MODEL_STATE = "model_state"


class Run(NamedTuple):
    """The inputs of one run, but for its seed. Every leaf is traced."""

    method: Method
    problem: Problem
    network: Network
    x0: AnyArray | None  # (dim,), (agents, dim), or None for the problem's own start
    targets: Mapping[str, Real]  # the run stops once each of these metrics has reached its value
    budget: tuple[Limit, ...] = ()  # or once it has spent any of these


class Spec(NamedTuple):
    """The choices that shape the program."""

    metrics: metrics.Metrics
    noisy: bool  # whether gradients draw at all
    stops: bool = False  # whether a run ends when it diverges, or reaches its targets or budget
    laplacian: Laplacian = plain_laplacian  # a batching may bring a faster one
    in_place: bool = False  # whether `ctx.descend` may scatter into x, and shrink it later


class Carry(NamedTuple):
    """All that a run needs in order to go on. A checkpoint stores it by these names."""

    state: MethodState
    ledger: Ledger
    steps: Array  # gradients and oracle calls, but at least one for each iteration
    memory: Memory
    diverged: Array
    # The recorded step at which it stopped (or −1), then x and any model's state there.
    stop: tuple[Array, ...] | None
    carried: Carried


def _context(run: Run, seed: Whole, spec: Spec, accounts: Accounts) -> Context:
    choices = spec.noisy, spec.laplacian, spec.in_place
    return Context(run.problem, run.network, seed, accounts, *choices)


def _x0(run: Run) -> Array:
    x0 = run.problem.start if run.x0 is None else run.x0
    return jnp.broadcast_to(jnp.asarray(x0, float), (run.problem.agents, run.problem.dim))


def _view(run: Run, carry: Carry) -> View:
    problem = run.problem.at_state(carry.carried[MODEL]) if MODEL in carry.carried else run.problem
    return View(run.method, problem, carry.state, carry.memory)


def _strong(tree: PyTree) -> PyTree:
    """Arrays whose types do not give way, as a loop's carry needs."""
    return jax.tree.map(
        lambda leaf: leaf if is_key(leaf) else jnp.asarray(leaf, jnp.result_type(leaf)), tree
    )


def _form(tree: PyTree) -> tuple[object, list[str]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [
        type(leaf).__name__ if shape_of(leaf) is None else f"{leaf.dtype}{list(leaf.shape)}"
        for leaf in leaves
    ]


def in_precision(run: Run) -> Run:
    """The run with JAX arrays as leaves, its floats in the current precision."""

    def convert(leaf: AnyArray) -> AnyArray:
        # JAX remembers each NumPy array in the precision of its first use, but not its views.
        array = jnp.asarray(leaf.view() if isinstance(leaf, np.ndarray) else leaf)
        return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(convert, run)


def begin(run: Run, seed: Whole, spec: Spec) -> Carry:
    """The carry at step 0."""
    x0 = _x0(run)
    accounts = Accounts(Ledger.empty(x0.dtype), {})
    if (model := run.problem.first_state()) is not None:
        accounts.carried[MODEL] = model
    if (TRAFFIC, None) in spec.metrics:
        accounts.carried[TRAFFIC] = (jnp.zeros((), x0.dtype),) * 2
    state = run.method.init(x0, _context(run, seed, spec, accounts))
    if shape_of(getattr(state, "x", None)) != x0.shape:
        raise JaxcatError(
            f"{type(run.method).__name__}.init must return a named tuple whose x has shape "
            f"{x0.shape}, one row per agent."
        )
    ledger, never = accounts.ledger, jnp.full((), -1, jnp.int32)
    steps, carried = ledger.gradients + ledger.oracle_calls, _strong(accounts.carried)
    carry = Carry(_strong(state), ledger, steps, {}, jnp.zeros((), bool), None, carried)
    return carry._replace(
        memory=metrics.first_memory(spec.metrics, _view(run, carry)),
        stop=(never, x0, *_outputs(carry)[1:]) if spec.stops else None,
        carried=carried | _empty_buffers(run, seed, spec, carry),
    )


def _empty_buffers(run: Run, seed: Whole, spec: Spec, carry: Carry) -> Carried:
    """A buffer's shape depends on what `step` sends, so a step is traced to find it."""
    if run.network.ideal:
        return {}
    shapes: Carried = {}

    def step(carry: Carry) -> None:
        ctx = _context(run, seed, spec, Accounts(carry.ledger, dict(carry.carried)))
        run.method.step(carry.state, ctx)
        shapes.update(missing_buffers(ctx))

    with jax.disable_jit(False):
        jax.eval_shape(step, carry)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def iterate(run: Run, seed: Whole, spec: Spec, carry: Carry) -> tuple[Carry, Work]:
    """One `step` of the method, and what tracing tells of the steps that it takes.

    An iteration that takes no gradient still counts as one step, so that every run ends.
    """
    accounts, name = Accounts(carry.ledger, dict(carry.carried)), type(run.method).__name__
    state = run.method.step(carry.state, _context(run, seed, spec, accounts))
    if (after := _form(state)) != (before := _form(carry.state)):
        raise JaxcatError(
            f"{name}.step must return a state of arrays with the same structure, shapes and "
            f"types as init does. It turns {before!s:.300} into {after!s:.300}."
        )
    if run.problem.composite and not accounts.took_prox:
        raise JaxcatError(
            f"{name}.step never calls ctx.prox, so it would ignore this problem's regulariser or "
            "constraint. End the step with x = ctx.prox(z, step_size), or use a proximal method."
        )
    ledger, work = accounts.ledger, accounts.work
    if work.exact:
        work = Work(max(work.least, 1))
        steps = carry.steps + work.least
    else:
        steps = jnp.maximum(ledger.gradients + ledger.oracle_calls, carry.steps + 1)
    memory = metrics.remember(spec.metrics, _view(run, carry))
    moved = carry._replace(state=state, ledger=ledger, steps=steps, memory=memory)
    return moved._replace(carried=accounts.carried), work


def work_of(run: Run, seed: Whole, spec: Spec, carry: Carry) -> Work:
    """What `iterate` tells of an iteration's steps, without taking one."""
    found: list[Work] = []

    def step(run: Run, seed: Whole, carry: Carry) -> None:
        found.append(iterate(run, seed, spec, carry)[1])

    with jax.disable_jit(False):
        jax.eval_shape(step, run, seed, carry)
    return found[0]


def costs(carry: Carry) -> dict[str, Array]:
    """What the run has spent so far."""
    spent = {name: getattr(carry.ledger, name) for name in COSTS}
    return spent | ({TRAFFIC: carry.carried[TRAFFIC][0]} if TRAFFIC in carry.carried else {})


def _out_of_budget(run: Run, carry: Carry) -> Array:
    return jnp.stack([limit.is_reached(costs(carry)) for limit in run.budget]).any()


def is_due(run: Run, carry: Carry, target: Array) -> Array:
    """Whether the run takes another iteration on its way to the step `target`."""
    due = carry.steps < target
    return due & ~_out_of_budget(run, carry) if run.budget else due


def advance(run: Run, seed: Whole, spec: Spec, carry: Carry, target: Array) -> Carry:
    """The carry at the first end of an iteration at or after `target`."""
    return jax.lax.while_loop(
        lambda now: is_due(run, now, target), lambda now: iterate(run, seed, spec, now)[0], carry
    )


def record(
    run: Run, spec: Spec, carry: Carry, point: Array, counts: Array
) -> tuple[Carry, dict[str, Array]]:
    """The metrics, which may be arrays, and the costs at the recorded step `point`.

    A mere pause, for which `counts` is false, leaves the carry as it is, so that no result
    depends on where the pauses fall.
    """
    x, view = carry.state.x, _view(run, carry)
    scale = jnp.maximum(1, jnp.abs(_x0(run)).max())
    if run.problem.x_star is not None:
        scale = jnp.maximum(scale, jnp.abs(run.problem.x_star).max())
    diverged = carry.diverged | (counts & ~(jnp.abs(x) <= DIVERGED_BEYOND * scale).all())
    values = metrics.evaluate(spec.metrics, view)
    values = {name: jnp.where(diverged, jnp.nan, value) for name, value in values.items()}
    values |= costs(carry)
    if carry.stop is None:
        return carry._replace(diverged=diverged), values

    running = carry.stop[0] < 0
    reached = jnp.asarray(bool(run.targets))
    rising = metrics.rising_names(spec.metrics, run.method, run.problem)
    for name, target in run.targets.items():
        reached &= values[name] >= target if name in rising else values[name] <= target
    if run.budget:
        reached |= _out_of_budget(run, carry)
    ends = counts & running & (diverged | reached)
    pairs = zip((point, *_outputs(carry)), carry.stop, strict=True)
    stop = tuple(jnp.where(ends, now, before) for now, before in pairs)
    return carry._replace(diverged=jnp.where(running, diverged, carry.diverged), stop=stop), values


def _outputs(carry: Carry) -> tuple[Array, ...]:
    """x and, if the model has one, each agent's state as a flat row."""
    x = carry.state.x
    if MODEL not in carry.carried:
        return (x,)
    parts = [
        leaf.reshape(len(x), -1).astype(x.dtype) for leaf in jax.tree.leaves(carry.carried[MODEL])
    ]
    return x, jnp.concatenate([x[:, :0], *parts], axis=1)


def ends(carry: Carry) -> dict[str, Array]:
    """How the run stands: `diverged`, `stopped` (the step, or −1), `x` and any `model_state`.

    The last two are those at its stop, if it stopped, and NaN if it diverged.
    """
    stopped, arrays = jnp.int32(-1), _outputs(carry)
    if carry.stop is not None:
        stopped, *kept = carry.stop
        arrays = tuple(jnp.where(stopped < 0, *pair) for pair in zip(arrays, kept, strict=True))
    named = zip(("x", MODEL_STATE), arrays, strict=False)
    finals = {name: jnp.where(carry.diverged, jnp.nan, array) for name, array in named}
    return finals | {"diverged": carry.diverged, "stopped": stopped}
