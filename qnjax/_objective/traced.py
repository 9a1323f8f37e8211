"""Check the user's `fun` and `jac`, and turn them into a function of one flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import unknown_name
from qnjax._core.problem import Evaluation, Objective, Precision
from qnjax._objective.black_box import with_roles
from qnjax._objective.pytree import Layout, as_arrays
from qnjax._xla.control_flow import gathered, vary, varying_axes
from qnjax._xla.inspection import (
    axes_of_value,
    calls_python,
    is_opaque,
    lacks_forward_mode,
    numbers_read,
)
from qnjax._xla.programs import Program, trace

DIFFERENCES = ("2-point", "3-point")
_NAMED_MODES = ("forward-mode", *DIFFERENCES)
# Splitting so few variables between devices gains nothing, and a dense matrix cannot follow it.
_LARGEST_UNSPLIT = 500
_CONCRETE_VALUE_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


class Constants(NamedTuple):
    """The arrays in `args` and in the closures."""

    fun: list[Any]
    jac: list[Any]


@dataclasses.dataclass(frozen=True)
class TracedObjective:
    layout: Layout
    mode: str  # "reverse-mode", a named mode, "callable", or "paired" for jac=True
    fun: Program  # gives (value, aux, gradient or None)
    jac: Program | None

    @property
    def calls_python(self) -> bool:
        """Whether evaluating it calls back to the host, as `black_box` does."""
        return calls_python(self.fun) or (self.jac is not None and calls_python(self.jac))

    @property
    def is_opaque(self) -> bool:
        """Whether x passes through a callback that has no derivative rule."""
        return is_opaque(self.fun, len(self.layout.shapes))

    @property
    def lacks_forward_mode(self) -> bool:
        return lacks_forward_mode(self.jac or self.fun)

    @property
    def cost(self) -> float:
        """How many numbers `fun` reads for one gradient; inf if a loop or Python hides that."""
        return numbers_read(self.fun) * (self.layout.size if self.mode in _NAMED_MODES else 1)

    @property
    def gradient_is_given(self) -> bool:
        return self.mode in ("callable", "paired")

    def bind(self, constants: Constants) -> Objective:
        """The objective; where the mode names differences, they are still to be put in."""
        layout = self.layout

        def call(x: Array) -> tuple[Array, Any, Any]:
            f, aux, g = self.fun(constants.fun, layout.unflatten(x))
            return f.astype(layout.dtype), aux, g

        def value(x: Array) -> tuple[Array, Any]:
            return call(x)[:2]

        def evaluate(x: Array) -> Evaluation:
            if self.mode == "forward-mode":
                f, push_forward, aux = jax.linearize(value, x, has_aux=True)
                basis = vary(jnp.eye(x.size, dtype=x.dtype), varying_axes(x))
                return Evaluation(f, aux, lambda: jax.vmap(push_forward)(basis))
            if not self.gradient_is_given:
                f, pull_back, aux = jax.vjp(value, x, has_aux=True)
                return Evaluation(f, aux, lambda: pull_back(jnp.ones_like(f))[0])
            f, aux, g = call(x)

            def given() -> Array:
                tree = g if self.jac is None else self.jac(constants.jac, layout.unflatten(x))
                return layout.flatten(tree, gradient=True)

            return Evaluation(f, aux, given)

        value_shape, aux_shapes, _ = self.fun.output
        return Objective(
            value,
            evaluate,
            layout.representable,
            aux_zeros=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), aux_shapes),
            precision=Precision(float(jnp.finfo(value_shape.dtype).eps), layout.eps),
            gradient_is_free=self.mode == "paired",
        )

    def with_rules_in_key(self, constants: Constants, x0: Any) -> "TracedObjective":
        """Make the cache see the objective's custom derivative rules, if they will be used."""
        if self.gradient_is_given or self.mode in DIFFERENCES or not self.fun.has_custom_rules():
            return self

        def gradient(inputs: tuple[Constants, Any]) -> Array:
            return self.bind(inputs[0]).evaluate(self.layout.flatten(inputs[1])).gradient()

        fun = self.fun.with_derivative(*trace(gradient, (constants, x0), ()))
        return dataclasses.replace(self, fun=fun)


def trace_objective(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    jac: Any = None,
    has_aux: bool = False,
    limits: Any = (),  # the other traced arrays that the solution depends on
) -> tuple[TracedObjective, Constants, Any]:
    """Return the traced objective, its constants, and x0 as a pytree of arrays."""
    if not callable(fun):
        raise TypeError(
            f"fun is a {type(fun).__name__}, not a function: pass the objective itself, "
            "as in minimize(fun, x0)."
        )
    if not isinstance(args, tuple):
        raise TypeError(
            f"args is a {type(args).__name__}, not a tuple: write args=(data,), with the comma, "
            "to have fun called as fun(x, data)."
        )
    mode, x0 = _mode(jac), as_arrays(x0, "x0")
    if sum(leaf.size for leaf in jax.tree.leaves(x0)) <= _LARGEST_UNSPLIT:
        x0 = gathered(x0)
    fun, jac = with_roles(fun, jac, has_aux)

    def checked_fun(x: Any, *args: Any) -> tuple[Array, Any, Any]:
        output, g, aux = fun(x, *args), None, None
        if mode == "paired":
            output, g = _pair(output, "jac=True", "(value, gradient)")
            g = _checked_gradient(g, x)
        if has_aux:
            output, aux = _pair(output, "has_aux=True", "(value, aux)")
        return _checked_value(output), aux, g

    program, constants = _trace("fun", checked_fun, x0, args)
    # Data that the objective sums over the shards, with psum, leaves x the same on all of them.
    axes = varying_axes((x0, limits)) | axes_of_value(program)
    if any(varying_axes(leaf) != axes for leaf in jax.tree.leaves(x0)):
        # Under shard_map, a start shared by shards with different data must differ as they do.
        x0 = vary(x0, axes)
        program, constants = _trace("fun", checked_fun, x0, args)

    jac_program = None
    jac_constants: list[Any] = []
    if mode == "callable":
        jac_program, jac_constants = _trace(
            "jac", lambda x, *args: _checked_gradient(jac(x, *args), x), x0, args
        )
    layout = Layout.of(x0, program.output[0].dtype)
    traced = TracedObjective(layout, mode, program, jac_program)
    return traced, Constants(constants, jac_constants), x0


def _trace(name: str, function: Any, x0: Any, args: tuple[Any, ...]) -> tuple[Program, list[Any]]:
    try:
        return trace(function, x0, args)
    except _CONCRETE_VALUE_ERRORS as error:
        raise TypeError(
            f"{name} needs the value of a traced array (NumPy, math, float() or an `if` on x?): "
            "write it with jax.numpy and jnp.where, or minimise qnjax.black_box(fun)."
        ) from error


def _mode(jac: Any) -> str:
    if jac is None or jac is False:
        return "reverse-mode"
    if jac is True:
        return "paired"
    if callable(jac):
        return "callable"
    if not isinstance(jac, str):
        raise TypeError(
            f"jac is a {type(jac).__name__}: pass a function of x that returns the gradient, "
            f"True, None, or one of {', '.join(map(repr, _NAMED_MODES))}."
        )
    if jac.lower() not in _NAMED_MODES:
        raise unknown_name("jac", jac, _NAMED_MODES)
    return jac.lower()


def _pair(output: Any, setting: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"{setting}, but fun does not return a pair: return {form}, or leave {setting} out. "
            "With both jac=True and has_aux=True, return ((value, aux), gradient)."
        )
    return output[0], output[1]


def _checked_value(output: Any) -> Array:
    if isinstance(output, tuple | list | dict):
        raise TypeError(
            f"fun returns a {type(output).__name__}, not a real scalar: pass has_aux=True if it "
            "is (value, aux), or jac=True if it is (value, gradient)."
        )
    if output is None or isinstance(output, str):
        raise TypeError(f"fun returns {output!r}, not a real scalar: return the value to minimise.")
    value = jnp.asarray(output)
    if value.size != 1:
        raise TypeError(
            f"fun returns an array of shape {value.shape}, not a real scalar: reduce it, as "
            "jnp.sum(residuals**2) does. For many starts, use jax.vmap over the first axis of x0."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun returns {value.dtype}, not a real scalar: return a floating-point value, "
            "such as jnp.abs(z)**2 or jnp.real(z) for a complex z."
        )
    return value.reshape(()).astype(value.dtype)


def _checked_gradient(gradient: Any, x: Any) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    try:
        parts = [jnp.asarray(part) for part in structure.flatten_up_to(gradient)]
    except (TypeError, ValueError):
        parts = []
    if [part.shape for part in parts] != [leaf.shape for leaf in leaves]:
        raise ValueError(
            f"jac gives a gradient of shape {jax.tree.map(jnp.shape, gradient)}, but x0 has shape "
            f"{jax.tree.map(jnp.shape, x)}: return a derivative for each variable, laid out as x0."
        )
    return parts
