"""Check the user's `fun` and `jac`, and turn them into a function of one flat vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.arrow import Groups
from qnjax._core.checks import unknown_name
from qnjax._core.driver import Needs
from qnjax._core.float32 import check_rounding, refusing_ruin
from qnjax._core.problem import Precision
from qnjax._core.pytree import Layout
from qnjax._objective.autodiff import Linearization, by_forward_mode, by_reverse_mode
from qnjax._objective.black_box import with_roles
from qnjax._objective.calling import trace_call, with_native_arrays
from qnjax._objective.constraints import ConstraintData, TracedConstraint
from qnjax._objective.outputs import checked_gradient, checked_jacobian, checked_pair, checked_value
from qnjax._objective.partition import Partition, Parts, Role, partition
from qnjax._objective.squares import InNumPy, SumOfSquares, Terms
from qnjax._xla.control_flow import gathered, vary, varying_axes
from qnjax._xla.inspection import (
    axes_of_value,
    calls_python,
    has_loop,
    is_opaque,
    lacks_forward_mode,
    needs_plain_loop,
    numbers_read,
)
from qnjax._xla.jitted import trace_once
from qnjax._xla.programs import Program, standing_for_python

DIFFERENCES = ("2-point", "3-point")
_NAMED_MODES = ("forward-mode", *DIFFERENCES)
# Splitting so few variables between devices gains nothing, and a dense matrix cannot follow it.
_LARGEST_UNSPLIT = 500


class Constants(NamedTuple):
    """The arrays in `args` and in the closures."""

    fun: list[Any]
    jac: list[Any]
    held: list[Any]  # the arrays of x0 that are not variables
    constraints: tuple[ConstraintData, ...] = ()
    weights: Any = None  # a factor for each residual, if the objective `is_weighted`


@dataclasses.dataclass(frozen=True)
class TracedObjective:
    layout: Layout
    mode: str  # "reverse-mode", a named mode, "callable", "paired" for jac=True, or "jacobian"
    fun: Program  # gives the value, aux, and the gradient, the `Terms` of a sum or None
    jac: Program | None
    # Its objects may be new at each call, and the programs show all their effects.
    partition: Partition = dataclasses.field(compare=False)
    roles: tuple[Role, ...]  # of the partition
    is_robust: bool  # a sum of squares whose loss is not the linear one
    is_fit: bool  # a sum of squares, or the likelihood of `fit_likelihood`
    is_poisson: bool = False  # a sum of squares of deviance residuals
    is_weighted: bool = False  # a sum of squares whose `Constants` have weights
    penalties: int = 0  # so many of its last residuals are no data, and have no loss
    groups: Groups | None = None  # if its Jacobian is a block arrow
    jacobian_share: float | None = None  # the user's relative interval for differences
    constraints: tuple[TracedConstraint, ...] = ()

    @property
    def programs(self) -> list[Program]:
        own = [self.fun] if self.jac is None else [self.fun, self.jac]
        return own + [program for each in self.constraints for program in each.programs]

    @property
    def has_custom_rules(self) -> bool:
        return any(program.has_custom_rules for program in self.programs)

    @property
    def holds_users_objects(self) -> bool:
        return self.calls_python or self.has_custom_rules

    @property
    def needs_plain_loop(self) -> bool:
        return any(map(needs_plain_loop, self.programs))

    @property
    def may_lack_second_derivative(self) -> bool:
        return self.lacks_forward_mode or self.calls_python or any(map(has_loop, self.programs))

    @functools.cached_property
    def retries_derivatives(self) -> bool:
        """Whether one that is not finite is taken again with 0·∞ = 0.

        That needs a second copy of the derivative, which for a solver of differential equations
        would take too long to compile.
        """
        return self.is_fit and not has_loop(self.fun)

    @functools.cached_property
    def calls_python(self) -> bool:
        """Whether evaluating it calls back to the host, as `black_box` does."""
        return any(map(calls_python, self.programs))

    @functools.cached_property
    def is_opaque(self) -> bool:
        """Whether x passes through a callback that has no derivative rule."""
        return is_opaque(self.fun, len(self.layout.shapes))

    @functools.cached_property
    def lacks_forward_mode(self) -> bool:
        return lacks_forward_mode(self.jac or self.fun)

    @property
    def cost(self) -> float:
        """How many numbers `fun` reads for one gradient; inf if a loop or Python hides that."""
        return numbers_read(self.fun) * (self.layout.size if self.mode in _NAMED_MODES else 1)

    @property
    def gradient_is_given(self) -> bool:
        return self.mode in ("callable", "paired", "jacobian")

    @functools.cached_property
    def difference_sides(self) -> int:
        """1 for forward differences, 2 for central ones, and 0 for none."""
        return DIFFERENCES.index(self.mode) + 1 if self.mode in DIFFERENCES else 0

    @functools.cached_property
    def precision(self) -> Precision:
        return Precision(float(jnp.finfo(self.fun.output[0].dtype).eps), self.layout.eps)

    @property
    def aux_types(self) -> Any:
        return self.fun.output[1]

    @property
    def is_sum_of_squares(self) -> bool:
        return isinstance(self.fun.output[2], Terms)

    @property
    def reduces_residuals(self) -> bool:
        """Whether the residuals that the solver sees differ from the raw ones."""
        return self.is_robust or self.is_poisson or self.is_weighted

    @property
    def residual_count(self) -> int:
        return self.fun.output[2].reduced.size

    def call(self, constants: Constants, x: Array) -> tuple[Array, Any, Any]:
        """The three outputs of `fun`."""
        f, aux, third = self.fun(constants.fun, (constants.held, self.layout.unflatten(x)))
        if constants.weights is not None:
            f, third = third.weighted(constants.weights)
        return f.astype(self.layout.dtype), aux, third

    def given_gradient(self, constants: Constants, x: Array, third: Any) -> Array:
        """The user's. `third` is the third output of `fun` at x."""
        if self.mode == "jacobian":
            terms = Terms(*(part.astype(x.dtype) for part in third))
            return terms.derivative(self.given_jacobian(constants, x), Needs.GRADIENT)
        if self.jac is not None:
            third = self.jac(constants.jac, (constants.held, self.layout.unflatten(x)))
        return self.layout.flatten(third, gradient=True)

    def given_jacobian(self, constants: Constants, x: Array) -> Array:
        """The user's, with a row for each variable."""
        assert self.jac is not None
        return self.jac(constants.jac, (constants.held, self.layout.unflatten(x))).astype(x.dtype)

    def linearized(
        self, constants: Constants, x: Array, strong_zeros: bool = False
    ) -> Linearization:
        """f, aux and a function for the exact gradient, even where the mode names differences."""
        if self.mode == "paired" or self.jac is not None:
            f, aux, third = self.call(constants, x)
            return f, aux, lambda: self.given_gradient(constants, x, third)
        mode = by_forward_mode if self.mode == "forward-mode" else by_reverse_mode
        return mode(lambda x: self.call(constants, x)[:2], x, strong_zeros)

    def gradient(self, constants: Constants, x: Array, strong_zeros: bool = False) -> Array:
        return self.linearized(constants, x, strong_zeros)[2]()


def trace_objective(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    jac: Any = None,
    has_aux: bool = False,
    limits: Any = (),  # the other traced arrays that the solution depends on
    fixed: Any = None,
    name: str = "x0",
) -> tuple[TracedObjective, Constants, Parts]:
    """Return the traced objective, its constants, and the arrays of x0."""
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
    mode, (whole, parts) = _mode(jac), partition(x0, fixed, name)
    x0, held, args = parts.variables, parts.held, with_native_arrays(args)
    if sum(leaf.size for leaf in jax.tree.leaves(x0)) <= _LARGEST_UNSPLIT:
        x0 = gathered(x0)
    squares = fun if isinstance(fun, SumOfSquares) and mode != "paired" else None
    if squares is not None:
        fun, mode = squares.residuals, mode if squares.jacobian is None else "jacobian"
    fun, jac = with_roles(fun, jac, has_aux)

    def checked_fun(inputs: Any, *args: Any) -> tuple[Array, Any, Any]:
        x = whole.merge(inputs[1], inputs[0])
        output, g, aux = fun(x, *args), None, None
        if mode == "paired":
            output, g = checked_pair(output, "jac=True", "(value, gradient)")
            g = checked_gradient(g, x, whole)
        if has_aux:
            output, aux = checked_pair(output, "has_aux=True", "(value, aux)")
        if squares is not None:
            output, g = squares.reduce(output, x=x)
        return checked_value(output), aux, g

    def checked_jac(inputs: Any, *args: Any) -> Any:
        x = whole.merge(inputs[1], inputs[0])
        return checked_gradient(jac(x, *args), x, whole)

    known: tuple[Program, list[Any]] | None = None
    if squares is not None and squares.in_numpy is not None:
        known = _untraced(squares.in_numpy, squares.penalty_count, x0.dtype), []
    elif squares is None or squares.settings is not None:
        key = (whole, mode, has_aux, squares and squares.settings)
        with refusing_ruin(args=args):
            known = trace_once(fun, whole.merge(x0, held), args, checked_fun, (held, x0), key)
    for path, leaf in jax.tree.leaves_with_path(args) if known else ():
        check_rounding("args" + jax.tree_util.keystr(path), leaf)  # they pass through its `jit`
    program, constants = known or trace_call("fun", checked_fun, (held, x0), args)
    # Data that the objective sums over the shards, with psum, leaves x the same on all of them.
    axes = varying_axes((x0, limits, parts.masks)) | axes_of_value(program)
    if axes and any(varying_axes(leaf) != axes for leaf in jax.tree.leaves(x0)):
        # Under shard_map, a start shared by shards with different data must differ as they do.
        x0 = vary(x0, axes)
        program, constants = trace_call("fun", checked_fun, (held, x0), args)

    jac_program, layout = None, Layout.of(x0, program.output[0].dtype)
    jac_constants: list[Any] = []
    if mode == "callable":
        jac_program, jac_constants = trace_call("jac", checked_jac, (held, x0), args)
    elif squares is not None and squares.in_numpy is not None:
        jac_program = program if mode == "jacobian" else None
    elif squares is not None and squares.jacobian is not None:
        places, count = whole.places(layout, held)
        rows = checked_jacobian(squares.jacobian, whole, (program.output[2].raw.size, count))
        jac_program, jac_constants = trace_call(
            "jac", lambda *given: rows(*given)[places], (held, x0), args
        )
    kinds: dict[str, Any] = {"is_robust": False, "is_fit": False}
    if squares is not None:
        kinds = {"is_robust": squares.loss != "linear", "is_fit": True, "groups": squares.groups}
        kinds |= {"is_poisson": squares.counts is not None, "penalties": squares.penalty_count}
    traced = TracedObjective(layout, mode, program, jac_program, whole, whole.roles, **kinds)
    return traced, Constants(constants, jac_constants, held), parts._replace(variables=x0)


def _untraced(residuals: InNumPy, penalties: int, dtype: Any) -> Program:
    """Stands for a sum of squares that only Python computes."""
    if residuals.journal is not None:
        residuals.journal.begin_run()
    shapes = (), (residuals.size + penalties,)
    scalar, vector = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return standing_for_python((scalar, None, Terms._make([*[vector] * 4, scalar])))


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
