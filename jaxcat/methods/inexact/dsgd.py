"""Decentralized SGD: a local step, then one round of gossip."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcat.base.errors import JaxcatError
from jaxcat.base.types import PyTree, Real
from jaxcat.methods import optimizers
from jaxcat.methods.base import Method, fill, method, parameter
from jaxcat.methods.context import Context
from jaxcat.methods.needs import Needs
from jaxcat.methods.optimizers import Optax, Optimizer, Options, Schedule
from jaxcat.theory.constants import Constants


class State(NamedTuple):
    x: Array  # (agents, dim)
    local: PyTree  # an optimiser's state for each agent, a schedule's count, or None


@method
class DSGD(Method):
    """Decentralized stochastic gradient descent.

    With G the agents' stochastic gradients, η the step size, and P_η the prox of the problem's
    regulariser, if it has one:

        X' = P_η(W_t (X − η G(X)))

    One agent gives SGD, a complete graph minibatch SGD, and `local(complete(n), H)` Local SGD.

    Args:
        step_size: A float, or an optax schedule of the step count. The default is 1/L, where
            L becomes L + (L_sample − L)/batch_size with batches.
        optimizer: An optax optimiser for the local step; each agent keeps its own state. Given
            as a constructor, such as `optax.adam`, it takes `step_size` (default 1e-3) as its
            learning rate, and `options`. Given ready-made, `step_size` (default 1) scales it.
            It sees the parameters in their own structure, so masks and Muon work. It has
            no one step for a prox to take, so a regulariser or a constraint is then refused.
        options: Floats for that constructor. A sweep varies them as "options.b1" and so on.

    Example:
        >>> problem = jc.problems.synthetic(agents=4, dim=3, condition=10)
        >>> result = jc.run(jc.methods.DSGD(), problem, jc.networks.ring(4), steps=200)
        >>> bool(result.distance[-1] < 1e-10)
        True

    Reference:
        Koloskova, Loizou, Boreiri, Jaggi and Stich (2020), A unified theory of decentralized
        SGD with changing topology and local updates. Algorithm 1 of Trimbach and Rogozin (2021).
    """

    step_size: Real | Schedule = parameter(optimizers.check_step)
    optimizer: "Optax | None" = parameter(optimizers.check_optimizer)
    options: Options | None = parameter(optimizers.check_options)

    tunable = ("step_size",)

    def __post_init__(self) -> None:
        optimizers.check_pair(self.optimizer, self.options)

    @property
    def needs(self) -> Needs:
        return Needs("doubly stochastic", prox=self.optimizer is None)

    @property
    def plain_descent(self) -> bool:
        return self.optimizer is None

    def resolve(self, c: Constants) -> "DSGD":
        if self.optimizer is not None:
            return fill(self, step_size=1e-3 if callable(self.optimizer) else 1.0)
        if self.step_size is None and not c.smooth:
            raise JaxcatError(
                "DSGD's default step is 1/L, and this loss is not smooth. Pass step_size, "
                "or use Subgradient."
            )
        return fill(self, step_size=lambda: 1 / c.L)

    def init(self, x: Array, ctx: Context) -> State:
        if self.optimizer is not None:
            return State(x, Optimizer(self.optimizer, self.step_size, self.options).init(x, ctx))
        return State(x, jnp.zeros((), jnp.int32) if callable(self.step_size) else None)

    def step(self, state: State, ctx: Context) -> State:
        x, local = state
        if self.optimizer is not None:
            optimizer = Optimizer(self.optimizer, self.step_size, self.options)
            update, local = optimizer.update(ctx.gradient(x), local, x, ctx)
            return State(ctx.gossip(x + update), local)
        step = jnp.asarray(optimizers.step_at(self.step_size, local), x.dtype)
        # The prox comes last, since mixing would fill in its zeros.
        x = ctx.prox(ctx.gossip(ctx.descend(x, step)), step)
        return State(x, None if local is None else local + 1)
