"""What the engine and the methods ask of any problem."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcat.base import checks
from jaxcat.base.arrays import mean_row
from jaxcat.base.errors import JaxcatError
from jaxcat.base.host import concrete
from jaxcat.base.random import Draws
from jaxcat.base.recipe import Built, Recipe, private
from jaxcat.base.types import AnyArray, PyTree, Real
from jaxcat.problems import arguments, oracle, prox
from jaxcat.problems.prox import Regulariser
from jaxcat.problems.spectrum import EPS as EPS

F = TypeVar("F", bound=Callable[..., Array])
T = TypeVar("T")
Shrink = Callable[[Array], Array]  # multiplies by one number


def keeps_dtype(method: F) -> F:
    """Make a method take any array first, and answer in that array's precision."""

    @functools.wraps(method)
    def casting(self: object, x: ArrayLike, *args: object, **kwargs: object) -> Array:
        x = jnp.asarray(x)
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        return method(self, x, *args, **kwargs).astype(x.dtype)

    return cast(F, casting)


def require_concrete(name: str, tree: object) -> None:
    """Refuse to work a constant out on the host from traced values."""
    fix = f"Read problem.{name} outside jit, or close over the problem instead of passing it."
    concrete(tree, name, fix)


class Optimum(NamedTuple):
    """The minimiser of f + r, and its value."""

    x: AnyArray  # (dim,)
    value: Real
    anchor: PyTree = None  # what `gap` needs to know about x*, worked out ahead


class Problem(Built, abc.ABC):
    """Minimise f(x) + r(x), where f = (1/n) Σ f_i and agent i sees only gradients of f_i.

    r is a regulariser or a constraint that all agents know. It is zero unless the problem was
    given `l1`, `box`, `ball` or `regulariser`.

    Attributes:
        agents: n.
        dim: The length of x.
        L: The largest smoothness of an f_i.
        L_sample: The largest smoothness of a sampled loss.
        mu: The smallest strong convexity of an f_i.
        sigma: σ̄, where σ̄² = mean_i E‖∇F_i(x*, ξ) − ∇f_i(x*)‖².
        zeta: ζ̄, where ζ̄² = mean_i ‖∇f_i(x*) − ∇f(x*)‖².
        x_star: The minimiser of f + r, or None where it is unknown.
        f_star: f(x*) + r(x*), or None.
        batch_size: The rows that each agent draws for a gradient, or None for all of them.
        smooth: Whether every f_i has a Lipschitz gradient. L is infinite if not.
    """

    agents: int
    dim: int
    averaging: ClassVar[bool] = False  # whether mixing alone solves it
    searches: ClassVar[bool] = True  # whether its oracles iterate, for want of a closed form

    # Each of these is a field of one problem and a property of another, and a real property here
    # would keep a dataclass from setting the field.
    if TYPE_CHECKING:

        @property
        def L(self) -> Real: ...
        @property
        def L_sample(self) -> Real: ...
        @property
        def mu(self) -> Real: ...
        @property
        def sigma(self) -> Real | None: ...
        @property
        def zeta(self) -> Real | None: ...
        @property
        def x_star(self) -> AnyArray | None: ...
        @property
        def f_star(self) -> Real | None: ...
        @property
        def batch_size(self) -> int | None: ...
        @property
        def smooth(self) -> bool: ...
        @property
        def regulariser(self) -> Regulariser | None: ...

    else:
        smooth, regulariser = True, None

    @property
    @abc.abstractmethod
    def random(self) -> bool:
        """Whether gradients are noisy. True when that depends on a traced value."""

    @abc.abstractmethod
    def gradient(self, x: Array, draws: Draws | None = None) -> Array:
        """Row i is ∇F_i(x_i, ξ_i), or the exact ∇f_i(x_i) without `draws`. (agents, dim)."""

    @abc.abstractmethod
    def losses(self, x: Array) -> Array:
        """f_i(x_i) for x of shape (agents, dim), without r."""

    def descend(self, x: Array, step_size: Real, draws: Draws | None = None) -> Array:
        """x − step_size · `gradient(x, draws)`. Sparse rows get there without forming it."""
        return x - step_size * self.gradient(x, draws)

    @property
    def scatters(self) -> bool:
        """Whether a step shrinks x and otherwise changes few of its entries."""
        return False

    def scatter(self, x: Array, step_size: Real, draws: Draws) -> tuple[Array, Shrink]:
        """`descend` in two parts: x with those few entries changed, and what shrinks the result."""
        return self.descend(x, step_size, draws), lambda z: z

    @property
    def parts(self) -> tuple[int, ...]:
        """The lengths of the consecutive parts of x that a gradient treats as separate arrays."""
        return (self.dim,)

    @property
    def mu_star(self) -> float | None:
        """The smallest eigenvalue of f's Hessian at x*. None without x*, or if f is not smooth."""
        return None

    @property
    def start(self) -> AnyArray:
        """The default x0: (dim,), or (agents, dim)."""
        return np.zeros(self.dim)

    @property
    def workspace(self) -> int:
        """About how many floats one run holds at once inside a gradient or a metric."""
        return self.agents * self.dim

    def smooth_loss(self, point: Array) -> Array:
        """f at one point of shape (dim,), without r."""
        return self.losses(jnp.broadcast_to(point, (self.agents, self.dim))).mean()

    @keeps_dtype
    def loss(self, point: Array) -> Array:
        """f + r at one point of shape (dim,). It is infinite outside a constraint."""
        value, r = self.smooth_loss(point), self.regulariser
        return value if r is None else value + r.value(point, self.agents)

    def gap(self, point: Array) -> Array:
        """`loss(point)` less its least value."""
        if self.f_star is None:
            raise JaxcatError("The gap needs f*, which this problem lacks. Give it x_star.")
        return self.loss(point) - self.f_star

    def params(self, x: PyTree) -> PyTree:
        """The model's parameters in their own structure, from x of shape (..., dim)."""
        return x

    def trainable(self, x: PyTree) -> PyTree:
        """The part of `params(x)` that an optimiser updates."""
        return self.params(x)

    def flat(self, params: PyTree) -> AnyArray:
        """x of shape (..., dim), from parameters with those leading axes. It undoes `params`."""
        return arguments.last_axis(params, self.dim)

    def metrics(self) -> dict[str, Callable[[Array], Array]]:
        """Further metrics of the mean iterate that are recorded by default."""
        return {}

    # The regulariser r.

    @property
    def composite(self) -> bool:
        """Whether there is an r. `l1=0` is none, unless it is traced."""
        return self.regulariser is not None and not self.regulariser.idle

    @keeps_dtype
    def prox(self, z: Array, t: Real) -> Array:
        """Row i is argmin r(x) + ‖x − z_i‖²/(2t). t is a number or a column, (agents, 1)."""
        if self.regulariser is None:
            return z
        return self.regulariser.prox(jnp.atleast_2d(z), t).reshape(z.shape)

    def without_prox(self) -> Self:
        """This problem for a method that takes no prox: an `l1` of 0 is dropped."""
        return self if self.regulariser is None or self.composite else self.replace(l1=None)

    @keeps_dtype
    def stationarity(self, point: Array) -> Array:
        """‖∇f‖ at a point, or with r the norm of the gradient mapping, L‖x − prox(x − ∇f/L)‖."""
        slope = mean_row(self.gradient(jnp.broadcast_to(point, (self.agents, self.dim))))
        if self.regulariser is not None:
            t = 1 / self.L if self.smooth else 1.0
            slope = (point - self.prox(point - t * slope, t)) / t
        return jnp.sqrt((slope**2).sum())

    # A finite sum, for the estimators.

    @property
    def mean_rows(self) -> Real | None:
        """N, the mean of the agents' numbers of rows. None if batches are not its only noise."""
        return None

    def sample(self, draws: Draws) -> Array:
        """Each agent's batch, as places among the rows: the one that `gradient` draws."""
        raise self._no_rows()

    def gradient_on(self, x: Array, sample: Array) -> Array:
        """Row i is the gradient of agent i's batch at x_i."""
        raise self._no_rows()

    def table(self, x: Array) -> PyTree:
        """SAGA's table of each row's gradient at x, with its mean for each agent."""
        raise self._no_rows()

    def table_gradient(self, x: Array, sample: Array, table: PyTree) -> tuple[Array, PyTree]:
        """SAGA's estimate of each ∇f_i(x_i), and the table with the batch's rows renewed."""
        raise self._no_rows()

    def _no_rows(self) -> JaxcatError:
        return JaxcatError(
            "This problem draws no batches of rows. Use one on data, and give it batch_size=."
        )

    # A model with state, such as batch normalisation's statistics.

    def first_state(self) -> PyTree:
        """Each agent's state at the start, with a leading axis of agents. None if it has none."""
        return None

    def gradient_and_state(
        self, x: Array, draws: Draws | None, state: PyTree
    ) -> tuple[Array, PyTree]:
        """`gradient` under the agents' states, and those states one gradient later."""
        return self.gradient(x, draws), state

    def at_state(self, state: PyTree) -> Self:
        """This problem, with its loss and metrics evaluated at the mean of the agents' states."""
        return self

    # The oracles of dual methods and of ADMM.

    @keeps_dtype
    def conjugate(self, u: Array, guess: Array) -> Array:
        """Row i is the x that solves ∇f_i(x) = u_i, searched from `guess`."""
        return oracle.conjugate(self, u, guess)

    def for_conjugate(self) -> Self:
        """This problem with whatever makes `conjugate` cheap computed ahead."""
        self.require_conjugate()
        return self

    def require_conjugate(self) -> None:
        """Refuse a problem for which ∇f_i(x) = u may have no solution, or many."""
        if not self.smooth or (not checks.is_traced(self.mu) and self.mu <= 0):
            cause = (
                "mu is 0. Add a regulariser, such as l2=1e-3"
                if self.smooth
                else "the loss has kinks"
            )
            raise JaxcatError(
                f"The conjugate oracle needs every f_i smooth and strongly convex, but {cause}."
            )

    @keeps_dtype
    def local(self, y: Array, w: Array, guess: Array) -> Array:
        """Row i minimises f_i(x) + (w_i/2)‖x − y_i‖², searched from `guess`. w is (agents, 1)."""
        return oracle.local(self, y, w, guess)

    def for_local(self) -> Self:
        """This problem with whatever makes `local` cheap computed ahead."""
        oracle.require_smooth(self)
        return self


class Solvable(Problem):
    """A problem whose field `optimum` is solved once, when first needed."""

    optimum: Optimum | None

    def __post_init__(self) -> None:
        # A copy that JAX rebuilds skips this, so it has no memo and never solves.
        self.__dict__["_memo"] = {}

    def _solve(self) -> Optimum | None:
        return None

    def _code(self) -> Hashable:
        """What the user's functions compute now. All that is remembered depends on it."""
        r = self.regulariser
        return r.fingerprint(self.dim) if isinstance(r, prox.OwnRegulariser) else None

    def _once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A value that is shared by the variants that have this optimum."""
        memo = self.__dict__.get("_memo")
        if memo is None:
            return compute()
        if memo.setdefault("code", code := self._code()) != code:
            memo.clear()
            memo["code"] = code
        if key not in memo:
            memo[key] = compute()
        return memo[key]

    def before_flatten(self) -> None:
        """Fill in the optimum, which is a leaf. One that the constructor was given stays."""
        state = self.__dict__
        if "_memo" in state and (self.optimum is None or state.get("_lazy")):
            state.update(optimum=self._once("optimum", self._solve), _lazy=True)

    @property
    def solved(self) -> Optimum | None:
        """The `Optimum`, or None where it is unknown."""
        self.before_flatten()
        return self.optimum

    @property
    def x_star(self) -> AnyArray | None:
        solved = self.solved
        return None if solved is None else solved.x

    @property
    def f_star(self) -> Real | None:
        solved = self.solved
        return None if solved is None else solved.value

    def _regulariser_with(self, changes: Mapping[str, object]) -> Regulariser | None:
        """The regulariser, with those of `changes` that concern it."""
        now = {} if self.regulariser is None else self.regulariser.arguments()
        changed = {name: changes[name] for name in prox.NAMES if name in changes}
        return prox.regulariser(self.dim, **now | changed) if changed else self.regulariser

    def _variant(self, changes: Mapping[str, object], *, same_f: bool, **fields: object) -> Self:
        """A copy that shares every other field, with `changes` made in its recipe."""
        made = dataclasses.replace(self, **fields)  # type: ignore[type-var]
        if same_f:
            made.__dict__["_memo"] = self.__dict__.get("_memo", {})
            made.__dict__["_lazy"] = self.__dict__.get("_lazy") and "optimum" not in fields
        return self._passes_recipe(made, private(dict(changes)))

    def _remake(self, changes: Mapping[str, object], cheap: tuple[str, ...]) -> Self:
        """Call the constructor again, which a copy that JAX rebuilt no longer knows."""
        if "_recipe" not in self.__dict__:
            raise JaxcatError(
                f"This problem has been through jit or pickle, so replace can change only "
                f"{', '.join(cheap)}, not {', '.join(changes)}. Call replace on the original."
            )
        made = Built.replace(self, **changes)
        return self._passes_recipe(made, {name: made.recipe.arguments[name] for name in changes})

    def _passes_recipe(self, made: Self, changes: Mapping[str, object]) -> Self:
        """Variants share one private copy of the data."""
        if "_recipe" in self.__dict__:
            Built.made_by(made, Recipe(self.recipe.build, {**self.recipe.arguments, **changes}))
        return made
