"""Sweeps of DSGD, each written both for jaxcat and for the plain script."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcat.base.types import PyTree
from jaxcat.engine.planning.grid import Grid
from jaxcat.engine.planning.request import Request
from jaxcat.engine.sweep import planned, sweep
from jaxcat.methods import DSGD
from jaxcat.networks import ring
from jaxcat.networks.base import Network
from jaxcat.problems import custom, quadratic, synthetic
from jaxcat.problems.base import Problem
from jaxcat.study.speed import plain
from jaxcat.study.speed.plain import Arrays, Parts, Records, Script

Results = dict[str, np.ndarray]  # each metric as (step sizes, seeds, records)
CONVEX, NEURAL = ("distance", "gap", "consensus"), ("loss", "consensus")
TOLERANCE = {"float64": 1e-9, "float32": 1e-3}  # of `difference`
_ROLLED = 64  # beyond so many agents, nobody would multiply by a ring's matrix


@dataclasses.dataclass
class Workload:
    """One sweep. Its steps are a multiple of `every`, the steps between records."""

    problem: Problem
    network: Network
    script: Script
    arrays: Arrays
    metrics: tuple[str, ...]
    step_sizes: np.ndarray
    seeds: int
    steps: int
    every: int
    dtype: str = "float64"

    @property
    def run_steps(self) -> int:
        return len(self.step_sizes) * self.seeds * self.steps

    def request(self, batching: str = "auto") -> Request:
        """The sweep, for planning it."""
        grid = Grid(DSGD(), self.problem, self.network, {"step_size": self.step_sizes}, None)
        return Request(
            grid,
            self.steps,
            seeds=self.seeds,
            record_every=self.every,
            dtype=self.dtype,
            metrics=self.metrics,
            iterates=False,
            batching=batching,
        )

    def by_jaxcat(self, batching: str = "auto") -> Results:
        """A whole call of `jc.sweep`."""
        result = sweep(
            DSGD(),
            self.problem,
            self.network,
            self.steps,
            {"step_size": self.step_sizes},
            self.seeds,
            record_every=self.every,
            dtype=self.dtype,
            metrics=self.metrics,
            iterates=False,
            progress=False,
            batching=batching,
        )
        return {name: result[name].values for name in self.metrics}

    def script_arguments(self) -> tuple[Script, int, int, Arrays, np.ndarray, np.ndarray]:
        """What `plain.sweep` is called with."""
        records, seeds = self.steps // self.every, np.arange(self.seeds, dtype=np.uint32)
        step_sizes = self.step_sizes.astype(self.dtype)
        return self.script, records, self.every, self._placed, step_sizes, seeds

    @cached_property
    def _placed(self) -> Arrays:
        """The script's arrays, which its user would put on the device once."""
        with jax.enable_x64(self.dtype == "float64"):
            return jax.tree.map(
                lambda a: jnp.asarray(a, self.dtype if a.dtype.kind == "f" else None), self.arrays
            )

    def by_script(self) -> Results:
        """A whole call of the plain script."""
        with jax.enable_x64(self.dtype == "float64"):
            return jax.device_get(plain.sweep(*self.script_arguments()))

    def chosen(self, batching: str = "auto") -> str:
        """The batching that its plan takes."""
        with planned(self.request(batching)) as plan:
            return plan.jobs[0].layout.batching

    def expected(self) -> Results:
        """What the plain script gives up to the first record, given jaxcat's draws."""
        script = self.script._replace(jaxcat_draws=True)
        return dataclasses.replace(self, script=script, steps=self.every).by_script()


def difference(ours: Results, expected: Results) -> float:
    """The largest relative difference at the first record."""
    pairs = [(ours[name][..., 1], values[..., 1]) for name, values in expected.items()]
    # The consensus of a single agent is zero on both sides.
    return float(np.max([abs(a - b) / np.where(b == 0, 1, abs(b)) for a, b in pairs]))


def _slope(x: Array, A: Array, b: Array) -> Array:
    return A @ x - b


def _errors(mean: Array, data: Parts, known: Parts) -> Records:
    error = mean - known[0]
    return {"distance": error @ error, "gap": error @ known[1] @ error / 2}


def quadratics(agents: int, dim: int, network: Network | None = None) -> Callable[..., Workload]:
    """Dense quadratics with noise, by default on a ring. Call it with the rest of a `Workload`."""
    made = synthetic(agents, dim, 100 if dim > 1 else 1, heterogeneity=0.1 * (agents > 1))
    problem = quadratic(made.A, made.b, noise=0.1)
    W = None if network is None and agents > _ROLLED else (network or ring(agents)).matrix()
    arrays = Arrays(np.zeros(dim), (made.A, made.b), (problem.x_star, made.A.mean(0)), W)
    script = Script(_slope, _errors, noise=0.1 / dim**0.5)
    return partial(Workload, problem, network or ring(agents), script, arrays, CONVEX)


def cross_entropy(scores: Array, y: Array) -> Array:
    """Its mean over the rows."""
    return -jnp.take_along_axis(jax.nn.log_softmax(scores), y[:, None], 1).mean()


def _mean_loss(loss: Callable[..., Array], mean: PyTree, data: Parts, known: Parts) -> Records:
    return {"loss": loss(mean, *(part.reshape(-1, *part.shape[2:]) for part in data))}


def _gradient(loss: Callable[..., Array], weights: PyTree, *batch: Array) -> PyTree:
    return jax.grad(loss)(weights, *batch)


def autodiff(loss: Callable[..., Array], batch_size: int | None) -> Script:
    """The script for any loss, which it also records."""
    return Script(partial(_gradient, loss), partial(_mean_loss, loss), batch_size)


def classifier(
    loss: Callable[..., Array], start: PyTree, row: tuple[int, ...], agents: int, batch_size: int
) -> Callable[..., Workload]:
    """A model on a ring, with 256 random rows of this shape for each agent, in ten classes."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((agents * 256, *row), np.float32)
    y = X.reshape(len(X), -1)[:, :10].argmax(1).astype(np.int32)
    problem = custom(loss, start, (X, y), agents, batch_size=batch_size, split="contiguous", L=1.0)
    data = X.reshape(agents, -1, *row), y.reshape(agents, -1)
    arrays = Arrays(start, data, (), ring(agents).matrix())
    return partial(Workload, problem, ring(agents), autodiff(loss, batch_size), arrays, NEURAL)


def layer(*shape: int) -> dict[str, np.ndarray]:
    """Random weights, whose last axis is the outputs, and zero biases."""
    weights = np.random.default_rng(shape).standard_normal(shape) / np.sqrt(np.prod(shape[:-1]))
    return {"w": weights.astype(np.float32), "b": np.zeros(shape[-1], np.float32)}


def _perceptron(layers: PyTree, X: Array, y: Array) -> Array:
    hidden = jnp.tanh(X @ layers[0]["w"] + layers[0]["b"][None])
    return cross_entropy(hidden @ layers[1]["w"] + layers[1]["b"][None], y)


def perceptron(inputs: int, hidden: int = 128) -> Callable[..., Workload]:
    """One hidden layer, on a ring of 8, with batches of 32."""
    return classifier(_perceptron, [layer(inputs, hidden), layer(hidden, 10)], (inputs,), 8, 32)
