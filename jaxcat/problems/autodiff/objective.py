"""What a run asks of a user's loss: values, gradients, a model's state, and SAGA's table."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcat.base.arrays import take
from jaxcat.base.errors import JaxcatError
from jaxcat.base.pytree import fields_of, pytree
from jaxcat.base.random import Draws
from jaxcat.base.types import AnyArray, PyTree
from jaxcat.problems import arguments
from jaxcat.problems.autodiff.parameters import Layout, mean_over_agents
from jaxcat.problems.autodiff.shards import Call, Shards, State, takes
from jaxcat.problems.base import Solvable, keeps_dtype
from jaxcat.problems.rows import Blocks

Table = tuple[Array, Array]  # each row's gradient, and each agent's mean of them


@pytree
class Objective(Solvable):
    """f_i(x) = a user's loss on agent i's whole shard, with no key."""

    agents: int
    dim: int
    function: Callable[..., PyTree]
    accuracy: Callable[..., PyTree] | None
    layout: Layout
    floats_per_row: int  # that the loss holds while it is differentiated
    rows: Blocks
    held_out: Blocks | None
    initial: AnyArray  # (dim,)
    batch_size: int | None
    _: dataclasses.KW_ONLY
    key: bool = False
    state: State | None = None  # one agent's at the start, or after `at_state` the agents' mean
    _state_layout: Layout | None = None
    _state_is_initial: bool = True
    _sizes: tuple[int, ...] = ()
    _convolves: bool = False

    @property
    def random(self) -> bool:
        return self.key or self.batch_size is not None

    @property
    def start(self) -> AnyArray:
        return self.initial

    @property
    def parts(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.layout.shapes))

    @property
    def workspace(self) -> int:
        counts = [rows.weights.size for rows in (self.rows, self.held_out) if rows is not None]
        most = max(*counts, self.agents * (self.batch_size or 0))
        return most * self.floats_per_row + 3 * len(self.rows.weights) * self.dim

    def changed(self, **fields: object) -> Self:
        """A copy that remembers nothing and derives nothing, as one that JAX rebuilds."""
        other = object.__new__(type(self))
        vars(other).update({name: vars(self)[name] for name in fields_of(self)}, **fields)
        return other

    def trainable(self, x: PyTree) -> PyTree:
        return self.layout(arguments.last_axis(x, self.dim))

    def flat(self, params: PyTree) -> AnyArray:
        leaves, structure = jax.tree.flatten(params)
        shapes = [np.shape(leaf) for leaf in leaves]
        lead = shapes[0][: len(shapes[0]) - len(self.layout.shapes[0])] if shapes else ()
        if structure != self.layout.structure or shapes != [lead + s for s in self.layout.shapes]:
            raise JaxcatError(
                "The parameters must have the structure and shapes of the problem's own, "
                f"{self.layout.shapes}, after any leading axes. Their shapes are {shapes}."
            )
        return self.layout.join(leaves)

    def shards(self, rows: Blocks | None = None) -> Shards:
        """The loss on the agents' shards, or on batches of theirs."""
        call = Call(self.function, self.layout, self.key, self._state_layout)
        if rows is None:
            return Shards(call, self.rows, self._sizes, self.state or (), self._convolves)
        sizes = rows.labels.shape[1:2] * self.agents
        return Shards(call, rows, sizes, self.state or (), self._convolves)

    def _gradient(self, x: Array, draws: Draws | None, state: State | None) -> tuple[Array, State]:
        rows = keys = None
        if draws is not None and self.batch_size is not None:
            rows = self.rows.sample(draws, self.batch_size)
        if draws is not None and self.key:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(draws.key(), np.arange(self.agents))
        return self.shards(rows).gradients(x, keys, state)

    @keeps_dtype
    def gradient(self, x: Array, draws: Draws | None = None) -> Array:
        return self._gradient(x, draws, None)[0]

    @keeps_dtype
    def losses(self, x: Array) -> Array:
        return self.shards().values(x)

    @keeps_dtype
    def smooth_loss(self, point: Array) -> Array:
        return self.shards().values(point).mean()

    def metrics(self) -> dict[str, Callable[[Array], Array]]:
        """On held-out rows: the loss, and the accuracy if a function for it was given."""
        functions = {"test_loss": self.function, "test_accuracy": self.accuracy}
        return {
            name: functools.partial(self._on_held_out, function=function)
            for name, function in functions.items()
            if function is not None and self.held_out is not None
        }

    @keeps_dtype
    def _on_held_out(self, point: Array, function: Callable[..., PyTree]) -> Array:
        assert self.held_out is not None
        call = self.shards().call
        if function is not self.function:
            call = takes(call, function)
        sizes = self.held_out.labels.shape[1:2]
        return self.shards()._replace(call=call, rows=self.held_out, sizes=sizes).values(point)[0]

    def first_state(self) -> State | None:
        if not self.state:
            return None
        # NumPy's, as a view: the engine also asks outside any trace, only to see if there is one.
        spread = (np if isinstance(self.state[0], np.ndarray) else jnp).broadcast_to
        return tuple(spread(leaf, (self.agents, *leaf.shape)) for leaf in self.state)

    def gradient_and_state(
        self, x: Array, draws: Draws | None, state: State
    ) -> tuple[Array, State]:
        return self._gradient(x, draws, state)

    def at_state(self, state: State) -> Self:
        mean = tuple(mean_over_agents(jnp.asarray(leaf)) for leaf in state)
        return self.changed(state=mean, _state_is_initial=False)

    def sample(self, draws: Draws) -> Array:
        if self.batch_size is None:
            raise self._no_rows()
        return self.rows.draw(draws, self.batch_size)

    @keeps_dtype
    def gradient_on(self, x: Array, sample: Array) -> Array:
        return self.shards(self.rows.at(sample)).gradients(x)[0]

    def _row_gradients(self, x: Array, rows: Blocks) -> Array:
        return jax.vmap(self.shards().row_gradients)(rows.spread(x), rows.features, rows.labels)

    def table(self, x: Array) -> Table:
        rows = self.rows
        arguments.check_size(
            f"SAGA's table of {rows.weights.size:,} gradients of length {self.dim:,}",
            rows.weights.size * self.dim,
            "Use SVRG, which keeps no table.",
        )
        each = self._row_gradients(x, rows)
        means = rows.per_agent((rows.weights[..., None] * each).sum(1))
        return each.reshape(-1, self.dim), means.astype(x.dtype)

    def table_gradient(self, x: Array, sample: Array, table: Table) -> tuple[Array, Table]:
        each, means = table
        fresh = self._row_gradients(x, self.rows.at(sample))
        change = fresh - take(each, sample)
        # A row that is drawn twice moves the mean only once.
        shares = (self.rows.shares(sample) / self.rows.sizes[:, None]).astype(x.dtype)
        moved = means + (shares[..., None] * change).sum(1)
        return means + change.mean(1), (each.at[sample].set(fresh), moved)
