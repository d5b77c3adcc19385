"""A linear model on the agents' rows: one implementation for every loss."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcat.base import checks
from jaxcat.base.arrays import computed_once, einsum, take
from jaxcat.base.errors import JaxcatError
from jaxcat.base.host import on_host, remembered
from jaxcat.base.pytree import pytree
from jaxcat.base.random import Draws
from jaxcat.base.types import AnyArray, Real
from jaxcat.problems import arguments, oracle, prox
from jaxcat.problems.base import Optimum, Shrink, keeps_dtype, require_concrete
from jaxcat.problems.exact import Exact
from jaxcat.problems.linear import optimum
from jaxcat.problems.linear.losses import Loss, Squared
from jaxcat.problems.linear.nonzeros import Nonzeros
from jaxcat.problems.linear.separation import refuse_separable
from jaxcat.problems.linear.shards import Shards
from jaxcat.problems.prox import Regulariser
from jaxcat.problems.rows import Blocks, Transposed, scale_rows
from jaxcat.problems.spectrum import EPS

_FORMED = 256  # the oracles form Hessians up to this side


class Curvature(NamedTuple):
    """The data's part of L, of one row's smoothness, and of mu."""

    largest: Real
    row: Real
    smallest: Real


class Table(NamedTuple):
    """SAGA's memory. A row's gradient is its slope times the row, and l2's part is added apart."""

    slopes: Array  # (rows, *outputs), padding included
    mean: Array  # (agents, dim)


@pytree
class Linear(Exact):
    """f_i(x) = the mean over agent i's rows of ℓ(aᵀx, y), plus (l2/2)‖x‖²."""

    agents: int
    dim: int
    kind: Loss
    rows: Blocks | Nonzeros
    held_out: Blocks | Nonzeros | None
    curvature: Curvature
    l2: Real
    batch_size: int | None
    optimum: Optimum | None = None
    conjugating: bool = False  # whether `workspace` counts Newton's method in an oracle
    _: dataclasses.KW_ONLY
    regulariser: Regulariser | None = None
    # Whether `gap` works out the rows' scores at x* itself. The variants that a sweep makes then
    # differ only in small arrays, so they run side by side and take no memory for each row.
    lean: bool = False
    _transposed: Transposed = None  # only where every gradient passes over all the rows

    @property
    def smooth(self) -> bool:
        return math.isfinite(self.kind.bound)

    @property
    def L(self) -> Real:
        return self.curvature.largest + self.l2

    @property
    def L_sample(self) -> Real:
        return self.curvature.row + self.l2 if self.random else self.L

    @property
    def mu(self) -> Real:
        return self.curvature.smallest + self.l2

    @property
    def sigma(self) -> float:
        if self.batch_size is None:
            return 0.0
        return self._dispersion("sigma")[0] / math.sqrt(self.batch_size)

    @property
    def zeta(self) -> float:
        return self._dispersion("zeta")[1]

    @property
    def mu_star(self) -> float | None:
        if not self.smooth:
            return None
        require_concrete("mu_star", (self.rows, self.l2, self.regulariser))
        return max(self._once("mu_star", self._least_curvature), float(self.mu))

    def _least_curvature(self) -> float:
        return optimum.least_curvature(self.rows, self.kind, float(self.l2), lambda: self.x_star)

    @property
    def mean_rows(self) -> Real:
        return self.rows.mean_size()

    @property
    def random(self) -> bool:
        return self.batch_size is not None

    @property
    def workspace(self) -> int:
        outputs = math.prod(self.kind.outputs)
        # A metric passes over every row, even where gradients use minibatches.
        passes = [
            rows.footprint(None, outputs) + 3 * outputs * math.prod(rows.weights.shape)
            for rows in (self.rows, self.held_out)
            if rows is not None
        ]
        if self.batch_size is not None:
            drawn = 3 * outputs * self.agents * self.batch_size
            passes.append(self.rows.footprint(self.batch_size, outputs) + drawn)
        if self.conjugating:
            blocks = len(self.rows.weights)
            hessians = self.dim * (self.rows.weights.size + 3 * blocks * self.dim) * self._formed
            passes.append(2 * passes[0] + hessians + 8 * self.agents * self.dim)
        return max(passes) + 2 * self.agents * self.dim

    def params(self, x: object) -> AnyArray:
        """The weights, (..., features), or (..., features, classes) for `multinomial`."""
        x = arguments.last_axis(x, self.dim)
        outputs = self.kind.outputs
        return x.reshape(*x.shape[:-1], self.dim // math.prod(outputs), *outputs)

    def flat(self, params: object) -> AnyArray:
        if not (outputs := self.kind.outputs):
            return super().flat(params)
        weights = params if isinstance(params, Array) else np.asarray(params)
        if weights.shape[-2:] != (shape := (self.dim // outputs[0], *outputs)):
            raise JaxcatError(
                f"params must have shape (..., {shape[0]}, {shape[1]}), a column of weights for "
                f"each class, not {weights.shape}."
            )
        return weights.reshape(*weights.shape[:-2], self.dim)

    def _weights(self, x: Array) -> Array:
        return jnp.asarray(self.params(x))

    def _slopes(self, x: Array, rows: Blocks | Nonzeros) -> Array:
        return self.kind.slope(rows.scores(self._weights(x)), jnp.asarray(rows.labels))

    @keeps_dtype
    def gradient(self, x: Array, draws: Draws | None = None) -> Array:
        if draws is not None and self.batch_size is not None:
            return self.gradient_on(x, self.sample(draws))
        slopes = self._slopes(x, self.rows)
        return self.rows.pull(slopes, self._transposed).reshape(x.shape) + self.l2 * x

    @keeps_dtype
    def descend(self, x: Array, step_size: Real, draws: Draws | None = None) -> Array:
        if draws is None or self.batch_size is None:
            return super().descend(x, step_size, draws)
        batch = self.rows.at(self.sample(draws))
        slopes = -step_size * self._slopes(x, batch)
        return batch.step(self._weights(x), step_size * self.l2, slopes).reshape(x.shape)

    @property
    def scatters(self) -> bool:
        return self.batch_size is not None and isinstance(self.rows, Nonzeros)

    def scatter(self, x: Array, step_size: Real, draws: Draws) -> tuple[Array, Shrink]:
        batch = self.rows.at(self.sample(draws))
        assert isinstance(batch, Nonzeros)
        shrink = jnp.asarray(step_size * self.l2, x.dtype)
        # The rows are divided by what is left of x. In place of 0, that is far below rounding.
        left = jnp.where(shrink == 1, jnp.finfo(x.dtype).eps ** 2, 1 - shrink)
        slopes = -step_size / left * self._slopes(x, batch)
        moved = batch.add_pull(self._weights(x), slopes).reshape(x.shape)
        # left · z would round a small l2, and z − shrink · z would cancel at a large one.
        kept, lost = jnp.where(shrink < 0.5, 1, left), jnp.where(shrink < 0.5, shrink, 0)
        return moved, lambda z: kept * z - lost * z

    def sample(self, draws: Draws) -> Array:
        if self.batch_size is None:
            raise self._no_rows()
        return self.rows.draw(draws, self.batch_size)

    @keeps_dtype
    def gradient_on(self, x: Array, sample: Array) -> Array:
        batch = self.rows.at(sample)
        return batch.pull(self._slopes(x, batch)).reshape(x.shape) + self.l2 * x

    def table(self, x: Array) -> Table:
        slopes = self._slopes(x, self.rows).astype(x.dtype)
        mean = self.rows.pull(slopes).reshape(x.shape).astype(x.dtype)
        return Table(slopes.reshape(-1, *self.kind.outputs), mean)

    def table_gradient(self, x: Array, sample: Array, table: Table) -> tuple[Array, Table]:
        batch = self.rows.at(sample)
        change = computed_once(self._slopes(x, batch).astype(x.dtype) - take(table.slopes, sample))
        estimate = batch.pull(change).reshape(x.shape) + table.mean + self.l2 * x
        # A row that was drawn twice is renewed once, and the mean is over all the agent's rows.
        change = scale_rows(self.rows.shares(sample), change).astype(x.dtype)
        weight = sample.shape[1] / jnp.asarray(self.rows.sizes, x.dtype)
        mean = table.mean + batch.pull(scale_rows(weight, change)).reshape(x.shape)
        slopes = jnp.asarray(table.slopes).at[sample].add(change, mode="promise_in_bounds")
        return estimate.astype(x.dtype), Table(slopes, mean.astype(x.dtype))

    @keeps_dtype
    def losses(self, x: Array) -> Array:
        values = self.kind.value(self.rows.scores(self._weights(x)), jnp.asarray(self.rows.labels))
        return self.rows.means(values) + self.l2 / 2 * (x * x).sum(1)

    @keeps_dtype
    def smooth_loss(self, point: Array) -> Array:
        return self._mean(point, self.rows, self.kind.value) + self.l2 / 2 * (point * point).sum()

    def _divergence(self, error: Array, best: AnyArray, anchor: tuple[Array, ...]) -> Array:
        if isinstance(self.kind, Squared) and anchor:
            fit = (einsum("ij,j->i", anchor[0], error) ** 2).sum() / 2
        else:
            if self.lean:
                scores = self.rows.scores_at(self._weights(jnp.asarray(best, error.dtype)))
                anchor = computed_once(
                    self.kind.anchor(scores, jnp.asarray(self.rows.labels), None)
                )
            fit = self._mean(error, self.rows, lambda z, y: self.kind.divergence(z, y, *anchor))
        # This adds zero, but with the derivative of ∇f(x*) in l2.
        slope = (self.l2 - lax.stop_gradient(self.l2)) * best
        return fit + ((self.l2 / 2 * error + slope) * error).sum()

    @keeps_dtype
    def _mean(
        self, point: Array, rows: Blocks | Nonzeros, measure: Callable[[Array, Array], Array]
    ) -> Array:
        return rows.mean(measure(rows.scores_at(self._weights(point)), jnp.asarray(rows.labels)))

    def metrics(self) -> dict[str, Callable[[Array], Array]]:
        """On held-out rows: the mean loss, without the regulariser, and the accuracy."""
        if (rows := self.held_out) is None:
            return {}
        metrics = {"test_loss": lambda x: self._mean(x, rows, self.kind.value)}
        if self.kind.classifies:
            metrics["test_accuracy"] = lambda x: self._mean(x, rows, self.kind.correct)
        return metrics

    @keeps_dtype
    def conjugate(self, u: Array, guess: Array) -> Array:
        hessians = self._hessians if self._formed else None
        return oracle.conjugate(self, u, guess, hessians, jnp.asarray(self.L, u.dtype))

    @keeps_dtype
    def local(self, y: Array, w: Array, guess: Array) -> Array:
        hessians = self._hessians if self._formed else None
        return oracle.local(self, y, w, guess, hessians, jnp.asarray(self.L, y.dtype))

    @keeps_dtype
    def _hessians(self, x: Array) -> Array:
        rows = self.rows
        assert isinstance(rows, Blocks)
        gram = rows.gram(self.kind.curvature(rows.scores(x), jnp.asarray(rows.labels)))
        return gram + self.l2 * jnp.eye(self.dim, dtype=x.dtype)[None]

    @property
    def _formed(self) -> bool:
        """Whether to form Hessians: where they are small, and not far larger than the rows."""
        if not isinstance(self.rows, Blocks) or self.kind.outputs:
            return False
        return self.dim <= min(_FORMED, max(32, 4 * self.rows.weights.shape[1]))

    def for_conjugate(self) -> Self:
        self.require_conjugate()
        return self._variant({}, same_f=True, conjugating=True)

    def for_local(self) -> Self:
        oracle.require_smooth(self)
        return self._variant({}, same_f=True, conjugating=True)

    def replace(self, **changes: object) -> Self:
        return self.with_settings(changes, lean=self.smooth)

    def with_settings(self, changes: dict[str, object], lean: bool = False) -> Self:
        """`replace`, with the choice of `lean` for a variant whose optimum is another."""
        penalties = ("l2", "condition") if self.smooth else ("l2",)
        cheap = (*penalties, "batch_size", *prox.NAMES)
        if changes.keys() & set(penalties):
            changes = dict.fromkeys(penalties) | changes
        if changes.keys() - set(cheap):
            return self._remake(changes, cheap)
        batch_size = arguments.batch(changes.get("batch_size", self.batch_size))
        drawing = {"batch_size": batch_size, "_transposed": self._transposed_for(batch_size)}
        if changes.keys() <= {"batch_size"}:
            return self._variant(changes, same_f=True, **drawing)
        l2 = self._penalty(changes["l2"], changes.get("condition")) if "l2" in changes else self.l2
        r, solved = self._regulariser_with(changes), None
        if checks.is_traced((l2, self.rows, r)):
            solved = optimum.traced_reference(self.rows, self.kind, l2, r, lean)
        elif l2 == 0 and self.kind.classifies:
            refuse_separable(Shards.of(self.rows), self.kind, r)
        fields = {"l2": l2, "regulariser": r, "lean": lean, **drawing}
        return self._variant(changes, same_f=False, optimum=solved, **fields)

    def _transposed_for(self, batch_size: int | None) -> Transposed:
        if batch_size is not None:
            return None
        if self._transposed is not None or checks.is_traced(self.rows):
            return self._transposed
        return remembered(self.rows, "_transposed", lambda: on_host(self.rows).transposed())

    def _penalty(self, l2: object, condition: object) -> Real:
        """l2, as given or as it follows from the condition number."""
        if condition is None:
            return 0.0 if l2 is None else checks.number("l2", l2, least=0)
        if l2 is not None:
            raise JaxcatError("Give l2= or condition=, not both: the second picks the first.")
        ratio = checks.number("condition", condition, above=1)
        largest, _, smallest = self.curvature
        needed = (largest - ratio * smallest) / (ratio - 1)
        if checks.is_traced(needed):
            return jnp.maximum(needed, 0)
        if needed < -4 * EPS * largest:
            raise JaxcatError(
                f"condition={ratio:g} is out of reach: L/mu is {largest / smallest:.6g} with "
                "no regulariser, which is its largest. Ask for at most that, or pass l2=."
            )
        return max(float(needed), 0.0)

    def _solve(self) -> Optimum:
        return optimum.reference(self.lean, (self.rows, self.kind, self.l2, self.regulariser))

    def _dispersion(self, name: str) -> tuple[float, float]:
        require_concrete(name, (self.rows, self.l2, self.regulariser))
        return self._once("dispersion", self._measure_dispersion)

    def _measure_dispersion(self) -> tuple[float, float]:
        best, _, anchor = self.solved
        anchor = anchor if self.regulariser is None else anchor[0]
        return optimum.dispersion(self.rows, self.kind, float(self.l2), Optimum(best, 0.0, anchor))
