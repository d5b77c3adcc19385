"""Gossip alone, which finds the mean of the agents' values."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcat.base import checks
from jaxcat.base.errors import JaxcatError, either
from jaxcat.base.pytree import replace
from jaxcat.base.types import Real
from jaxcat.methods import compression
from jaxcat.methods.base import Method, fill, method, parameter
from jaxcat.methods.context import Context
from jaxcat.methods.needs import Needs
from jaxcat.networks.base import Network
from jaxcat.networks.channels.compressors import Compressor, check_compressor
from jaxcat.problems.base import Problem
from jaxcat.theory.constants import Constants


class State(NamedTuple):
    x: Array  # (agents, dim)
    w: Array | None  # (agents, 1), each agent's share of the mass under push-sum
    public: Array | None  # (agents, dim), the copy of x that neighbours hold, under compression


@dataclasses.dataclass(frozen=True)
class _NeedsAveraging(Needs):
    def unmet(self, problem: Problem, network: Network) -> str | None:
        if not problem.averaging:
            kind = either(
                "from jc.problems.averaging", "of the kind averaging, from an experiment file"
            )
            return f"a problem {kind}, since it takes no gradients"
        return super().unmet(problem, network)


@method
class Gossip(Method):
    """Mixing alone, for `jc.problems.averaging`. A step is a round.

    With Λ_t = I − W_t:

        X' = X − γ Λ_t X

    On a directed network that is not doubly stochastic it is push-sum: the column-stochastic
    form mixes U = wX and w, from w = 1, and X = U/w. One-way loss alone does not make it so, and
    the agents then agree on a point near the mean. With a compressor it is CHOCO-Gossip, from
    X̂ = 0:

        X̂' = X̂ + Q(X − X̂)
        X' = X − γ Λ X̂'

    Args:
        compressor: Q, or None for whole messages. It needs one fixed, symmetric W.
        gossip_step: γ. The default is 1, or the compressor's δ.

    Example:
        >>> problem = jc.problems.averaging([[1.0], [2.0], [6.0]])
        >>> network = jc.networks.directed([(0, 1), (1, 2), (2, 0), (0, 2)])
        >>> jc.run(jc.methods.Gossip(), problem, network, steps=50).x.values.round(9).tolist()
        [[3.0], [3.0], [3.0]]

    Reference:
        Xiao and Boyd (2004), Fast linear iterations for distributed averaging. Kempe, Dobra and
        Gehrke (2003), Gossip-based computation of aggregate information. Koloskova, Stich and
        Jaggi (2019), as for `CHOCO`.
    """

    compressor: Compressor | None = parameter(check_compressor)
    gossip_step: Real = parameter(checks.positive)
    _push: bool = dataclasses.field(default=False, repr=False, kw_only=True)

    exact = True
    tunable = ("gossip_step",)
    advice = "Lower gossip_step, or leave it out to get the default."

    @property
    def needs(self) -> Needs:
        network = "any" if self.compressor is None else "fixed symmetric"
        return _NeedsAveraging(network, exact_gradients=True)  # type: ignore[arg-type]

    def resolve(self, c: Constants) -> Self:
        _require_the_mean(c)
        q, delta = compression.sized(self.compressor, c.dim)
        self = replace(self, compressor=q, _push=not c.network.doubly_stochastic_on_average)
        return fill(self, gossip_step=delta)

    def init(self, x: Array, ctx: Context) -> State:
        w = jnp.ones_like(x[:, :1]) if self._push else None
        return State(x, w, None if self.compressor is None else jnp.zeros_like(x))

    def step(self, state: State, ctx: Context) -> State:
        x, w, public = state
        if w is not None:
            _, (u_out, w_out) = ctx.laplacians(None, (w * x, w))
            left = w - self.gossip_step * w_out
            return State((w * x - self.gossip_step * u_out) / left, left, None)
        if public is None:
            return State(x - self.gossip_step * ctx.laplacian(x), None, None)
        change, bits = compression.compress(self.compressor, x - public, ctx)
        public = public + change
        return State(x - self.gossip_step * ctx.laplacian(public, bits), None, public)


def _require_the_mean(c: Constants) -> None:
    """Gossip keeps the mean of its start, so from any other x0 it would ignore the values."""
    distance = c.start_distance
    if not checks.is_traced(distance) and distance and distance > 1e-12 * (c.zeta or 0) ** 2:
        raise JaxcatError(
            "Gossip finds the mean of its start, and x0's mean is not that of the problem's "
            "values. Leave x0 out, or pass it to jc.problems.averaging as the values."
        )
