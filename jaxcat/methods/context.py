"""A method's only way to reach the problem and the network. It keeps the accounts."""

import copy
from collections.abc import Callable
from typing import Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from jaxcat.base import checks
from jaxcat.base.arrays import computed_once, mean_row
from jaxcat.base.errors import JaxcatError
from jaxcat.base.random import GRADIENT, METHOD, Draws
from jaxcat.base.types import AnyArray, Count, PyTree, Real, Whole
from jaxcat.methods.accounts import MODEL, TRAFFIC, Accounts, Carried, Ledger, Work
from jaxcat.methods.buffers import Buffers
from jaxcat.networks.base import Clock, Laplacian, Message, Network
from jaxcat.problems.base import Problem, Shrink

T = TypeVar("T")
U = TypeVar("U")
Flag = bool | Array


class Estimator(Protocol):
    """A gradient that takes the place of the batch's own, such as SAGA's."""

    def estimate(self, problem: Problem, x: Array, seed: Whole, accounts: Accounts) -> Array:
        """The estimate of each ∇f_i(x_i). It counts its own cost, and carries its own state."""


@jax.custom_jvp
def _not_differentiable(value: Array) -> Array:
    return value


@_not_differentiable.defjvp
def _refuse_derivative(primals: object, tangents: object) -> tuple[Array, Array]:
    raise JaxcatError(
        "This method has an inner loop with no fixed length, so JAX cannot differentiate "
        "through it. Use a method whose ctx.repeat takes a plain int, or finite differences."
    )


def plain_laplacian(network: Network, clock: Clock, x: Array, column: bool) -> Array:
    return network.laplacian(x, clock, column)


def _flag(when: object) -> Flag:
    if when is True:
        return True
    flag = jnp.asarray(when)
    if flag.shape != ():
        raise JaxcatError(
            f"when must be one flag for all agents, not an array of shape {flag.shape}. Reduce "
            "it with .any() or .all()."
        )
    return flag.astype(bool)


def _chosen(when: Flag, yes: T, no: T) -> T:
    return yes if when is True else jax.tree.map(lambda a, b: jnp.where(when, a, b), yes, no)


class Context:
    """What `init` and `step` receive as `ctx`. Every call is counted as it is made.

    Arrays have one row per agent. A call that takes a pytree sends all of it in one round,
    under one W_t. `bits=` replaces the size of one agent's message, for compressed ones. Where
    the flag `when=` is false, which may be traced, nothing is sent or counted. Loop only with
    `repeat`: the counters do not survive a `lax.scan` or `lax.cond` of your own.
    `jc.method` has an example.

    Attributes:
        agents, dim: The shape of x.
        float_bits: 64 or 32, the size of one uncompressed entry.
        composite: Whether the problem has a regulariser or a constraint r, for `prox`.
    """

    def __init__(
        self,
        problem: Problem,
        network: Network,
        seed: Whole,
        accounts: Accounts,
        noisy: bool,
        laplacian: Laplacian = plain_laplacian,
        in_place: bool = False,
    ) -> None:
        self._problem, self._network, self._seed = problem, network, seed
        self._accounts, self._buffers = accounts, Buffers()
        self._noisy, self._laplacian, self._in_place = noisy, laplacian, in_place
        self._descent: tuple[Array, Array, Shrink] | None = None  # the last, and its two parts
        self._estimator: Estimator | None = None
        self._changes: tuple[Callable[[Array, Array], Array], ...] = ()
        self._prox_scale: Real = 1.0
        self.agents, self.dim, self.composite = problem.agents, problem.dim, problem.composite
        self.float_bits = 8 * accounts.ledger.bits.dtype.itemsize

    def gradient(self, x: Array) -> Array:
        """Row i is ∇F_i(x_i, ξ_i), with fresh noise or a fresh batch. Costs one gradient."""
        self._check_rows(x, "ctx.gradient")
        problem, accounts = self._problem, self._accounts
        if self._estimator is not None:
            gradient = self._estimator.estimate(problem, x, self._seed, accounts)
        else:
            draws = self._spend_gradient()
            if MODEL in accounts.carried:
                gradient, state = problem.gradient_and_state(x, draws, accounts.carried[MODEL])
                accounts.carried[MODEL] = state
            else:
                gradient = problem.gradient(x, draws)
        for change in self._changes:
            gradient = change(x, gradient)
        return gradient

    def descend(self, x: Array, step_size: Real) -> Array:
        """x − step_size · `gradient(x)`. On batches of sparse rows it is quicker."""
        changed = self._changes or self._estimator is not None or MODEL in self._accounts.carried
        if changed or jnp.ndim(step_size):
            return x - step_size * self.gradient(x)
        self._check_rows(x, "ctx.descend")
        draws = self._spend_gradient()
        if draws is None or not self._in_place:
            return self._problem.descend(x, step_size, draws)
        moved, shrink = self._problem.scatter(x, step_size, draws)
        self._descent = shrink(moved), moved, shrink
        return self._descent[0]

    def prox(self, z: Array, t: Real) -> Array:
        """Row i is argmin r(x) + ‖x − z_i‖²/(2t), and z itself where there is no r. It is free."""
        self._check_rows(z, "ctx.prox")
        self._accounts.took_prox = True
        return self._problem.prox(z, t * self._prox_scale) if self._problem.composite else z

    def conjugate(self, u: Array, guess: Array) -> Array:
        """Row i is the x that solves ∇f_i(x) = u_i, found from `guess`. Costs one oracle call."""
        self._call_oracle(u, "conjugate")
        return self._problem.conjugate(u, guess)

    def local(self, y: Array, w: Real, guess: Array) -> Array:
        """Row i minimises f_i(x) + (w_i/2)‖x − y_i‖², found from `guess`. Costs one oracle call.

        `w` is a number, or a column of shape (agents, 1).
        """
        self._call_oracle(y, "local")
        return self._problem.local(y, jnp.broadcast_to(w, (self.agents, 1)).astype(y.dtype), guess)

    def params(self, x: Array) -> PyTree:
        """x, of shape (..., dim), in the model's own structure. Its leading axes lead each leaf."""
        return self._problem.trainable(x)

    def flat(self, params: PyTree) -> Array:
        """The inverse of `params`."""
        return jnp.asarray(self._problem.flat(params))

    def draws(self) -> Draws:
        """Fresh random numbers, as `.uniform(rows, columns)` or `.normal(rows, columns)`."""
        return Draws(self._seed, self._accounts.tick("draws"), METHOD)

    def key(self) -> Array:
        """A fresh key for `jax.random`."""
        return self.draws().key()

    def degrees(self) -> Array:
        """The column 1 − W_ii of a fixed network, (agents, 1). It is free."""
        return jnp.asarray(self._network.degrees(), self._accounts.ledger.bits.dtype)[:, None]

    def laplacian(self, tree: T, bits: int | None = None, *, when: Flag = True) -> T:
        """x − W_t x for each array, exactly zero for equal rows. Costs one round."""
        return self.laplacians(tree, None, bits, when=when)[0]

    def gossip(self, tree: T, bits: int | None = None, *, when: Flag = True) -> T:
        """W_t x for each array. Costs one round."""
        if self._descent is not None and tree is self._descent[0] and self._network.ideal:
            # Gossip is linear, so the shrinking can follow it, within the same pass over x.
            _, moved, shrink = self._descent
            return cast(T, shrink(self.gossip(moved, bits, when=when)))
        tree = computed_once(tree)
        return jax.tree.map(jnp.subtract, tree, self.laplacian(tree, bits, when=when))

    def laplacians(
        self, rows: T, columns: U, bits: int | None = None, *, when: Flag = True
    ) -> tuple[T, U]:
        """(x − R_t x, y − C_t y) for the arrays x of `rows` and y of `columns`, in one round.

        R is the network's row-stochastic form and C its column-stochastic one. Both are W on a
        doubly stochastic network. Either argument may be None.
        """
        network, accounts, when = self._network, self._accounts, _flag(when)
        step = accounts.tick("exchanges")
        clock = Clock(self._seed, step, step)
        arrays, tree = jax.tree.flatten((rows, columns))
        self._check_messages(arrays)
        flat = [computed_once(x).reshape(self.agents, -1) for x in arrays]
        by_rows = len(jax.tree.leaves(rows))
        message = Message(flat, tuple(at >= by_rows for at in range(len(flat))), bits)

        buffer = network.empty_buffer(message)
        if buffer is not None:
            buffer = self._buffers.take(accounts.carried, buffer)
        pulls, after, size = network.exchange(message, clock, buffer, self._laplacian)
        if buffer is not None:
            self._buffers.put(accounts.carried, _chosen(when, after, buffer))

        accounts.send(network.rounds(clock) * when, size)
        if TRAFFIC in accounts.carried:
            accounts.add_traffic(network.receivers(clock) * when * jnp.asarray(size, float))
        pulls = [pull.reshape(x.shape) for pull, x in zip(pulls, arrays, strict=True)]
        return jax.tree.unflatten(
            tree, _chosen(when, pulls, [jnp.zeros_like(pull) for pull in pulls])
        )

    def average(
        self, tree: T, weights: Array | None = None, bits: int | None = None, when: Flag = True
    ) -> T:
        """A server's mean of each array, in every row. Costs one round; ignores the network.

        `weights`, of shape (agents,), are normalised here. An agent of weight 0 takes no part.
        Where `when` is false, `tree` comes back as it is.
        """
        self._require_ideal("ctx.average, which goes through a server,")
        arrays, when = jax.tree.leaves(tree), _flag(when)
        self._check_messages(arrays)
        whole = Message(arrays, (), None).size
        bits = whole if bits is None else bits
        self._accounts.send(1 * when, bits)
        if TRAFFIC in self._accounts.carried:
            taking_part = 1.0 if weights is None else (weights != 0).sum(dtype=float) / self.agents
            self._accounts.add_traffic(taking_part * when * float(bits + whole))

        def mean(x: Array) -> Array:
            if weights is None:
                centre = mean_row(x)[None]
            else:
                shares = (weights / weights.sum()).astype(x.dtype).reshape(-1, *[1] * (x.ndim - 1))
                centre = (shares * x).sum(axis=0, keepdims=True)
            return jnp.where(when, centre, x)

        return jax.tree.map(mean, tree)

    def along(self, messages: Array, receivers: AnyArray) -> Array:
        """Row i is the sum of the rows of `messages` whose entry of `receivers` is i.

        Each row travels over one directed link, whatever its weight. Costs one round, in which
        an agent is counted as sending one row.
        """
        self._require_ideal("ctx.along, which sends over chosen links,")
        bits = self.float_bits * messages.shape[1]
        self._accounts.send(1, bits)
        if TRAFFIC in self._accounts.carried:
            self._accounts.add_traffic(bits * len(messages) / self.agents)
        return jax.ops.segment_sum(messages, receivers, self.agents)

    def repeat(self, n: Count, body: Callable[[T], T], carry: T) -> T:
        """Apply `body(carry) -> carry` n times, as one `lax.scan`. `body` may use this context.

        A traced `n` works too, but nothing can then be differentiated through the loop.
        """
        accounts, buffers = self._accounts, self._buffers
        accounts.require_own_trace()
        work, trace, seen, passes = accounts.work, accounts.trace, buffers.seen, buffers.passes

        def one(index: Array, now: tuple[T, Ledger, Carried]) -> tuple[T, Ledger, Carried]:
            accounts.ledger, accounts.carried = now[1], dict(now[2])
            accounts.work, accounts.trace = Work(), get_opaque_trace_state()
            buffers.seen, buffers.passes = seen, (*passes, index)
            return body(now[0]), accounts.ledger, accounts.carried

        length = None if checks.is_traced(n) else checks.count("ctx.repeat's n", n, least=0)
        accounts.work = Work()
        carry, accounts.ledger, accounts.carried = lax.fori_loop(
            0, n if length is None else length, one, (carry, accounts.ledger, accounts.carried)
        )
        each, accounts.work, accounts.trace, buffers.passes = accounts.work, work, trace, passes
        if each == Work():
            buffers.widen(seen, length)
        if length is None:
            accounts.add_work(Work(0, each == Work()))
            return jax.tree.map(_not_differentiable, carry)
        accounts.add_work(Work(length * each.least, each.exact))
        return carry

    def with_gradient(
        self, change: Callable[[Array, Array], Array], *, scale: Real = 1.0
    ) -> "Context":
        """A context on the same accounts whose gradient at x is `change(x, gradient)`.

        If `change` multiplies the gradient by a factor, give that as `scale`. It then multiplies
        the t of `prox` too, so that r keeps its weight beside f.
        """
        other = copy.copy(self)
        other._changes, other._prox_scale = (*self._changes, change), self._prox_scale * scale
        return other

    def _spend_gradient(self) -> Draws | None:
        step = self._accounts.spend("gradients")
        return Draws(self._seed, step, GRADIENT) if self._noisy else None

    def _call_oracle(self, rows: Array, name: str) -> None:
        if self._changes or self._estimator is not None:
            raise JaxcatError(
                f"The {name} oracle is not available inside a wrapper that changes the gradient, "
                "such as Catalyst. Use an inner method that takes gradients."
            )
        self._check_rows(rows, f"ctx.{name}")
        self._accounts.spend("oracle_calls")

    def _require_ideal(self, call: str) -> None:
        if not self._network.ideal:
            raise JaxcatError(
                f"{call} has no rule for noisy, compressed or delayed links. Use a method that "
                "gossips, or a network without those wrappers."
            )

    def _check_messages(self, arrays: list[Array]) -> None:
        for array in arrays:
            if jnp.shape(array)[:1] != (self.agents,):
                raise JaxcatError(
                    f"A message needs one row for each of the {self.agents} agents, but this "
                    f"one has shape {jnp.shape(array)}."
                )

    def _check_rows(self, x: Array, call: str) -> None:
        if jnp.shape(x) != (self.agents, self.dim):
            raise JaxcatError(
                f"{call} takes one row per agent, shape {(self.agents, self.dim)}, "
                f"not {jnp.shape(x)}."
            )


def with_estimator(ctx: Context, estimator: Estimator) -> Context:
    """For SAGA and SVRG: a context whose gradients, before any change, are the estimator's."""
    if ctx._estimator is not None:
        raise JaxcatError("A method can have only one estimator. Use SAGA or SVRG, not both.")
    other = copy.copy(ctx)
    other._estimator = estimator
    return other


def behind(ctx: Context) -> tuple[Problem, Accounts]:
    """For built-in methods: the problem, and the accounts that carry an estimator's state."""
    return ctx._problem, ctx._accounts


def missing_buffers(ctx: Context) -> Carried:
    """For the engine: the shapes of the buffers that exchanges through `ctx` found missing."""
    return ctx._buffers.missing
