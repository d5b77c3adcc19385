"""The loop over a run's steps on a CPU, where a large x makes each pass over it count."""

import contextlib

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcat.base.arrays import computed_once
from jaxcat.base.tracing import calling, rewritten, shaped
from jaxcat.engine.batching import parts
from jaxcat.engine.batching.replay import bound
from jaxcat.engine.run import driver
from jaxcat.engine.run.driver import Carry, Run, Spec
from jaxcat.methods.accounts import Work

_NARROW = 16  # columns, too few to fill a matrix product's vectors


def advance(alone: bool, run: Run, seed: Array, spec: Spec, carry: Carry, target: Array) -> Carry:
    """`driver.advance`. `alone` says that no other run lies beside this one in its arrays."""
    problem = run.problem
    if problem.scatters and run.method.plain_descent and not run.budget:
        return _in_pairs(run, seed, spec._replace(in_place=True), carry, target)
    if alone and len(cuts := parts.cuts_for(problem.parts, problem.agents)) > 2:
        arrays, tree = jax.tree.flatten(carry)
        loop = jax.make_jaxpr(lambda now: driver.advance(run, seed, spec, now, target))(carry)
        in_parts = parts.Parts(cuts, problem.agents)
        with contextlib.suppress(Exception):  # it leans on JAX's insides, and only buys speed
            return jax.tree.unflatten(tree, in_parts.call(rewritten(loop, _long_side_last), arrays))
    return driver.advance(run, seed, spec, carry, target)


def _in_pairs(run: Run, seed: Array, spec: Spec, carry: Carry, target: Array) -> Carry:
    """Gossip cannot write over what it reads, and a loop must end where it began.

    So a single step in place would end with a copy of x. Of two, the second writes it back.
    """

    def step(now: Carry) -> Carry:
        return driver.iterate(run, seed, spec, now)[0]

    if driver.work_of(run, seed, spec, carry) == Work(1):
        carry = lax.while_loop(
            lambda now: now.steps + 1 < target, lambda now: step(computed_once(step(now))), carry
        )
    return driver.advance(run, seed, spec, carry, target)


def _long_side_last(eqn: JaxprEqn) -> JaxprEqn:
    """The slopes of a layer with few outputs, as (outputs, inputs), which XLA would transpose."""
    if eqn.primitive.name != "dot_general":
        return eqn
    left, right = (shaped(var).shape for var in eqn.invars)
    summed, batch = eqn.params["dimension_numbers"]
    lead = len(left) - 2
    over_rows = summed == ((lead,), (lead,)) and batch == (tuple(range(lead)),) * 2
    if not (over_rows and len(right) == len(left) and 1 < left[-1] <= _NARROW < right[-1]):
        return eqn
    turned = eqn.replace(params=eqn.params | {"dimension_numbers": (((lead + 1,), (lead,)), batch)})

    def product(slopes: Array, inputs: Array) -> Array:
        return computed_once(bound(turned, computed_once(jnp.swapaxes(slopes, -1, -2)), inputs)[0])

    return calling(eqn, product)
