"""optax's optimisers and schedules, for the methods that take them."""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcat.base import checks, reach
from jaxcat.base.errors import JaxcatError, unknown
from jaxcat.base.recipe import kind_of
from jaxcat.base.types import PyTree, Real
from jaxcat.methods.context import Context

if TYPE_CHECKING:  # optax takes half a second to import
    from optax import GradientTransformation

Schedule: TypeAlias = Callable[[Array], Real]
Optax: TypeAlias = "GradientTransformation | Callable[..., GradientTransformation]"
Options: TypeAlias = Mapping[str, Real]


@runtime_checkable
class _ReadyMade(Protocol):
    def init(self, params: PyTree) -> PyTree: ...

    def update(self, updates: PyTree, state: PyTree, params: PyTree = None) -> PyTree: ...


def check_step(name: str, value: object) -> object:
    """A step size: a float above zero, or a schedule of the step count."""
    if not callable(value):
        return checks.positive(name, value)
    try:
        with jax.ensure_compile_time_eval():  # the schedule may hold traced values
            first = value(0)
        jax.eval_shape(lambda count: value(count), 0)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, ZeroDivisionError) as error:
        raise JaxcatError(
            f"{name}, a schedule, must take a traced count that starts at 0, but it raised "
            f"{type(error).__name__}. Write it with jax.numpy, and jnp.where in place of if."
        ) from error
    checks.number(f"{name}, a schedule, at step 0", first, least=0)
    return value


def step_at(step_size: Real | Schedule, count: Array) -> Real:
    """The step size after `count` steps."""
    # Dividing a 32-bit count gives float32, even in a float64 run.
    return step_size(jnp.asarray(count, int)) if callable(step_size) else step_size


def _rate_parameter(constructor: Callable[..., object]) -> str:
    """The name under which a constructor takes the step size."""
    bound = constructor if isinstance(constructor, partial) else partial(constructor)
    names = list(inspect.signature(constructor).parameters)
    name = "learning_rate" if "learning_rate" in names else next(iter(names), "")
    fits = name.endswith(("learning_rate", "step_size")) or reach.package_of(bound.func) != "optax"
    if not name or name in bound.keywords or not fits:
        raise JaxcatError(
            f"{kind_of(bound.func)} has no free learning_rate to take the step size. Pass a "
            "constructor such as optax.adam, or a whole optimiser such as optax.adam(0.01)."
        )
    return name


def check_optimizer(name: str, value: object) -> object:
    """An optax optimiser, ready-made or as its constructor."""
    if callable(value):
        _rate_parameter(value)
    if callable(value) or (isinstance(value, tuple) and isinstance(value, _ReadyMade)):
        return value
    if not isinstance(value, _ReadyMade):
        raise JaxcatError(f"{name} must be an optax optimiser, such as optax.adam, not {value!r}.")
    import optax

    # An object such as optax.MultiSteps would be taken for a leaf; a pair of functions is static.
    return optax.GradientTransformation(value.init, value.update)


def check_options(name: str, value: object) -> Options:
    """The floats that go to an optimiser's constructor."""
    if not isinstance(value, dict):
        raise JaxcatError(f"{name} must be a dict of floats, such as {{'b1': 0.9}}, not {value!r}.")
    hint = "(fix any other kind of argument with functools.partial)"
    return {key: checks.number(f"{name}.{key} {hint}", item) for key, item in value.items()}


def check_pair(optimizer: "Optax | None", options: Options | None) -> None:
    """Refuse options that this optimiser cannot take."""
    if not options:
        return
    if not callable(optimizer):
        raise JaxcatError(
            "options go to an optimiser's constructor: pass it uncalled, as in "
            "optimizer=optax.adam, options={'b1': 0.9}."
        )
    accepted = inspect.signature(optimizer).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        valid = [name for name in accepted if name != _rate_parameter(optimizer)]
        for key in options.keys() - valid:
            raise unknown("option (the learning rate is not one)", key, valid)


class Optimizer(NamedTuple):
    """An optax optimiser for each row of x, which it sees as the model's own parameters.

    A constructor takes `rate` as its learning rate. A ready-made optimiser is scaled by it.
    """

    optimizer: Optax
    rate: Real | Schedule
    options: Options | None = None

    def init(self, x: Array, ctx: Context) -> PyTree:
        """Each row's state. Whatever is shaped as the parameters is flat in it, as x is."""
        params = ctx.params(x)
        state = jax.vmap(self._transformation().init)(params)
        return _map_shaped(lambda part: _flat(part, len(x)), params, state, state)

    def update(
        self, gradient: Array, state: PyTree, x: Array, ctx: Context
    ) -> tuple[Array, PyTree]:
        """What to add to x, and the next state."""
        transformation, params = self._transformation(), ctx.params(x)
        form = jax.eval_shape(jax.vmap(transformation.init), params)
        shaped = _map_shaped(ctx.params, params, form, state)
        try:
            update, after = jax.vmap(transformation.update)(ctx.params(gradient), shaped, params)
        except AttributeError as error:
            if not re.search(r"attribute '?fast\b", str(error)):
                raise
            raise JaxcatError(
                "optax.lookahead needs two copies of the parameters, and an agent has one. Pass "
                "the optimiser inside it."
            ) from None
        except TypeError as error:
            if not (missing := re.search("required keyword-only arguments?: (.*)", str(error))):
                raise
            raise JaxcatError(
                f"This optimiser also needs {missing[1]}, as optax.lbfgs, optax.polyak_sgd and "
                "the line searches do, but an agent's oracle gives only gradients. Use one that "
                "needs no values of the loss, such as optax.adam or optax.lbfgs(0.1, "
                "linesearch=None)."
            ) from None
        after = _map_shaped(lambda part: _flat(part, len(x)), params, form, after)
        return _flat(update, len(x)).astype(x.dtype), jax.tree.map(_typed_as, after, state)

    def _transformation(self) -> "GradientTransformation":
        import optax

        rate = (lambda count: step_at(self.rate, count)) if callable(self.rate) else self.rate
        if callable(self.optimizer):
            options = self.options or {}
            if _rate_parameter(self.optimizer) == "learning_rate":
                return self.optimizer(learning_rate=rate, **options)
            return self.optimizer(rate, **options)
        return optax.chain(self.optimizer, optax.scale_by_learning_rate(rate, flip_sign=False))


def _flat(tree: PyTree, rows: int) -> Array:
    return jnp.concatenate([leaf.reshape(rows, -1) for leaf in jax.tree.leaves(tree)], axis=1)


def _typed_as(new: Array, old: Array) -> Array:
    """optax starts some scalars in float32, which a float64 run then promotes."""
    return new.astype(old.dtype) if jnp.issubdtype(old.dtype, jnp.floating) else new


def _map_shaped(
    function: Callable[[PyTree], PyTree], params: PyTree, form: PyTree, state: PyTree
) -> PyTree:
    """Apply a function to those parts of a state that, in `form`, are shaped as the parameters.

    Checkpoints know such parts, as Adam's moments, by the name of one flat array. A masked
    optimiser's stay apart: a checkpoint that has them flat ignored the mask, and must not resume.
    """
    import optax

    def outline(tree: PyTree) -> object:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    def is_shaped(part: PyTree) -> bool:
        return outline(part) == wanted and len({leaf.dtype for leaf in jax.tree.leaves(part)}) == 1

    def is_masked(part: PyTree) -> bool:
        return isinstance(part, optax.MaskedState)

    if any(map(is_masked, jax.tree.leaves(form, is_leaf=is_masked))):
        return state
    wanted = outline(params)
    return jax.tree.map(
        lambda model, part: function(part) if is_shaped(model) else part,
        form,
        state,
        is_leaf=is_shaped,
    )
