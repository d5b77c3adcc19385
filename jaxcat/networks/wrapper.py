"""The base of networks that change another network."""

from typing import Any

import numpy as np

from jaxcat.base.errors import JaxcatError
from jaxcat.base.pytree import pytree
from jaxcat.base.random import NETWORK, STREAMS, Draws
from jaxcat.networks.base import Clock, Network, require_network
from jaxcat.networks.links import Links


@pytree
class Wrapper(Network):
    """Is what the network inside it is, except where a subclass says otherwise."""

    network: Network

    @property
    def agents(self) -> int:
        return self.network.agents

    @property
    def tau(self) -> int:
        return self.network.tau

    @property
    def symmetric(self) -> bool:
        return self.network.symmetric

    @property
    def doubly_stochastic(self) -> bool:
        return self.network.doubly_stochastic

    @property
    def streams(self) -> int:
        return self.network.streams

    @property
    def periodic(self) -> bool:
        return self.network.periodic

    @property
    def workspace(self) -> int:
        return self.network.workspace

    @property
    def links(self) -> Links:
        return self.network.links

    @property
    def edges(self) -> np.ndarray:
        return self.network.edges

    @property
    def nodes(self) -> tuple[Any, ...] | None:
        return self.network.nodes

    def rounds(self, clock: Clock) -> Any:
        return self.network.rounds(clock)

    def turns(self) -> list[int]:
        return self.network.turns()


@pytree
class RandomWrapper(Wrapper):
    """Draws, at each step, among the links of a symmetric network."""

    @property
    def streams(self) -> int:
        return self.network.streams + 1

    @property
    def workspace(self) -> int:
        return self.links.workspace

    def draws(self, clock: Clock) -> Draws:
        """Numbers independent of those that the networks inside draw."""
        return Draws(clock.seed, clock.step, NETWORK + self.network.streams)


def two_way_base(user: str, network: Any, why: str) -> Network:
    """The network that a `RandomWrapper` holds, checked."""
    if not require_network(user, network).symmetric:
        raise JaxcatError(
            f"{user} needs a symmetric network, and {network!r} is not: {why}. Use two-way links, "
            "or write the rule with from_function."
        )
    if NETWORK + network.streams >= STREAMS:
        raise JaxcatError(f"{user} nests too deep: {STREAMS - NETWORK} random layers is the most.")
    return network.linked()
