"""From SciPy's three forms of a constraint to traced functions with lower and upper limits."""

import dataclasses
import functools
import math
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.checks import check_choice, is_traced, unknown_name
from qnjax._core.problem import Box
from qnjax._core.pytree import Layout
from qnjax._objective.black_box import BlackBox, black_box, with_array_output
from qnjax._objective.calling import needs_values, trace_call
from qnjax._objective.partition import Partition, Parts
from qnjax._xla.inspection import is_opaque
from qnjax._xla.interrupts import Refusal
from qnjax._xla.jitted import trace_once
from qnjax._xla.programs import Program

_KEYS = ("type", "fun", "jac", "args")
_SPELLINGS = (
    "{'type': 'eq' or 'ineq', 'fun': c}, a scipy.optimize.LinearConstraint, a NonlinearConstraint, "
    "or a list of them"
)


class Constraint(NamedTuple):
    """lower ≤ fun(x, *args) ≤ upper, or lower ≤ matrix·x ≤ upper."""

    name: str
    fun: Callable[..., Any] | None
    lower: Any
    upper: Any
    args: tuple[Any, ...] = ()
    jac: Any = None
    matrix: Any = None


@dataclasses.dataclass(frozen=True)
class TracedConstraint:
    fun: Program  # gives the values, laid out as the user's
    jac: Program | None  # the user's Jacobian
    is_opaque: bool

    @property
    def programs(self) -> list[Program]:
        return [self.fun] if self.jac is None else [self.fun, self.jac]

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.fun.output))


class ConstraintData(NamedTuple):
    """The arrays of one constraint: the constants of its two programs, and its flat sides."""

    fun: list[Any]
    jac: list[Any]
    sides: Box


def read_constraints(constraints: Any) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, list | tuple) or type(constraints) is np.ndarray:
        return [_read(f"constraints[{k}]", item) for k, item in enumerate(constraints)]
    return [_read("constraints", constraints)]


def _read(name: str, given: Any) -> Constraint:
    if hasattr(given, "lb") and (hasattr(given, "fun") or hasattr(given, "A")):
        if np.any(getattr(given, "keep_feasible", False)):
            raise ValueError(
                f"{name} has keep_feasible=True, but only bounds hold at every trial: leave it "
                "out, or state the constraint as `bounds`."
            )
        if not hasattr(given, "A"):
            return _checked(Constraint(name, given.fun, given.lb, given.ub, jac=given.jac))
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
        return Constraint(name, None, given.lb, given.ub, matrix=matrix)
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} is a {type(given).__name__}: pass {_SPELLINGS}.")
    for key in given.keys() - _KEYS:
        raise unknown_name(f"key of {name}", key, _KEYS)
    for key in {"type", "fun"} - given.keys():
        raise ValueError(f"{name} has no {key!r}: pass {_SPELLINGS}.")
    kind = given["type"].lower() if isinstance(given["type"], str) else given["type"]
    check_choice(f"type of {name}", kind, ("eq", "ineq"))
    if not isinstance(args := given.get("args", ()), tuple | list):
        raise TypeError(f"{name}['args'] is a {type(args).__name__}, not a tuple: write (data,).")
    upper = 0.0 if kind == "eq" else np.inf
    return _checked(Constraint(name, given["fun"], 0.0, upper, tuple(args), given.get("jac")))


def _checked(constraint: Constraint) -> Constraint:
    if not callable(constraint.fun):
        raise TypeError(
            f"The 'fun' of {constraint.name} is a {type(constraint.fun).__name__}: pass a function "
            "of x."
        )
    return constraint


def trace_constraint(
    constraint: Constraint, whole: Partition, layout: Layout, parts: Parts
) -> tuple[TracedConstraint, ConstraintData]:
    name, given = constraint.name, (parts.held, parts.variables)
    places, count = whole.places(layout, parts.held)
    fun = constraint.fun or _linear(constraint, whole, layout, parts, count)
    x0 = whole.merge(parts.variables, parts.held)
    fun = with_array_output(fun, x0, constraint.args)

    def checked(inputs: Any, *args: Any) -> Any:
        return _checked_values(name, fun(whole.merge(inputs[1], inputs[0]), *args))

    known = trace_once(fun, x0, constraint.args, checked, given, (whole, "constraint"))
    program, constants = known or trace_call(name, checked, given, constraint.args)
    sides = _flat_sides(constraint, program.output, layout.dtype)
    calls_python, jac, jac_constants = is_opaque(program, len(layout.shapes)), None, list[Any]()
    if callable(constraint.jac):
        jac, jac_constants = _trace_jacobian(
            constraint, whole, parts, places, (len(sides[0]), count)
        )
    traced = TracedConstraint(program, jac, calls_python)
    return traced, ConstraintData(constants, jac_constants, sides)


def _trace_jacobian(
    constraint: Constraint, whole: Partition, parts: Parts, places: Any, shape: tuple[int, int]
) -> tuple[Program, list[Any]]:
    """The user's, over the variables. One that JAX cannot trace is called back."""

    def traced(jac: Any) -> tuple[Program, list[Any]]:
        def rows(inputs: Any, *args: Any) -> Array:
            matrix = jac(whole.merge(inputs[1], inputs[0]), *args)
            return _as_matrix(constraint.name, matrix, shape, jnp)[:, places]

        name, given = f"The 'jac' of {constraint.name}", (parts.held, parts.variables)
        return trace_call(name, rows, given, constraint.args)

    if not isinstance(constraint.fun, BlackBox) and not isinstance(constraint.jac, BlackBox):
        try:
            return traced(constraint.jac)
        except TypeError as error:
            if not needs_values(error):
                raise
    return traced(jacobian_box(constraint, shape))


def jacobian_box(constraint: Constraint, shape: tuple[int, int]) -> Any:
    if isinstance(constraint.jac, BlackBox):
        return black_box(constraint.jac, shape=shape)
    # Bound methods of one function are equal, and so share a compilation.
    return black_box(types.MethodType(_matrix_in_numpy(shape), constraint.jac), shape=shape)


@functools.cache
def _matrix_in_numpy(shape: tuple[int, int]) -> Callable[..., Any]:
    return lambda jac, *args: _as_matrix("a constraint", jac(*args), shape, np)


def _as_matrix(name: str, matrix: Any, shape: tuple[int, int], xp: Any) -> Any:
    """From SciPy's forms, or from what `jax.jacobian` gives for an x that is a pytree."""
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    is_rows = isinstance(matrix, list) or hasattr(matrix, "shape") or np.isscalar(matrix)
    is_rows = is_rows or (type(matrix) is tuple and np.shape(matrix[0]) == shape[1:] != shape[:1])
    blocks = [xp.asarray(matrix)] if is_rows else list(map(xp.asarray, jax.tree.leaves(matrix)))
    is_turned = blocks[0].ndim == 2 and min(shape) > 1 and blocks[0].shape[0] != shape[0]
    if is_turned or sum(block.size for block in blocks) != math.prod(shape):
        shapes = " and ".join(str(block.shape) for block in blocks)
        raise Refusal(
            f"The 'jac' of {name} gives shape {shapes}: return a matrix of shape {shape}, with a "
            "row for each value and a column for each number in x0."
        )
    return xp.concatenate([block.reshape(shape[0], -1) for block in blocks], axis=1)


def _linear(
    constraint: Constraint, whole: Partition, layout: Layout, parts: Parts, count: int
) -> Callable[[Any], Array]:
    if np.shape(constraint.matrix)[-1] != count:
        raise ValueError(
            f"The matrix of {constraint.name} has shape {np.shape(constraint.matrix)}, and x0 has "
            f"{count} numbers: give it a column for each, in the order of jax.tree.leaves."
        )
    numbers = whole.whole_layout(layout, parts.held)

    def product(x: Any) -> Array:
        pairs = zip(whole.structure.flatten_up_to(x), numbers.sizes, strict=True)
        flat = numbers.flatten([leaf if size else jnp.zeros(0) for leaf, size in pairs])
        return jnp.dot(jnp.asarray(constraint.matrix, flat.dtype), flat, precision="highest")

    return product


def _checked_values(name: str, values: Any) -> Any:
    leaves = jax.tree.leaves(values)
    if isinstance(values, list | tuple) and leaves and all(np.ndim(leaf) == 0 for leaf in leaves):
        values = jnp.asarray(values)
    values = jax.tree.map(jnp.asarray, values)
    leaves = jax.tree.leaves(values)
    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
        raise TypeError(
            f"{name} returns {values!r}: return real floating-point numbers, such as x[0] - 1 in "
            "place of x[0] >= 1."
        )
    return values


def _flat_sides(constraint: Constraint, values: Any, dtype: np.dtype) -> Box:
    leaves = jax.tree.leaves(values)
    count = sum(leaf.size for leaf in leaves)
    shape = leaves[0].shape if len(leaves) == 1 else (count,)

    def flat(side: Any, open_end: float) -> Array:
        xp = jnp if is_traced(side) else np
        side = xp.asarray(open_end if side is None else side, dtype)
        try:
            return side.ravel() if side.size == count else xp.broadcast_to(side, shape).ravel()
        except ValueError:
            raise ValueError(
                f"{constraint.name} returns shape {shape}, and has a side of shape {side.shape}: "
                "give one number, or one for each value."
            ) from None

    lower, upper = flat(constraint.lower, -np.inf), flat(constraint.upper, np.inf)
    sides = (constraint.lower, constraint.upper)
    if not is_traced(sides) and all(side is not None for side in sides):
        low, high = (np.ravel(side) for side in sides)
        if (low.size == high.size or 1 in (low.size, high.size)) and not np.all(low <= high):
            raise ValueError(f"{constraint.name} has an lb above its ub, or NaN: correct them.")
    return Box(lower, upper)
