"""What a method's step is given and what it returns, all in flat real vectors."""

import dataclasses
import functools
from dataclasses import field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.arrow import Groups
from qnjax._core.pytree import Layout
from qnjax._core.result import Trace
from qnjax._xla.namespace import namespace

if TYPE_CHECKING:
    from qnjax._core.driver import Solver, Stepper

T = TypeVar("T")
PyTree = Any
InverseHessian = Any  # a matrix, an operator with `@` and `todense`, or None
LARGEST_COUNT = 2**31 - 1


class Precision(NamedTuple):
    """Relative rounding errors, known when the solver is traced."""

    value: float
    x: float | np.ndarray  # one for each variable if the dtypes differ

    @property
    def coarsest(self) -> float:
        return max(self.value, float(self.x if isinstance(self.x, float) else self.x.max()))

    @property
    def each(self) -> np.ndarray:
        """The coarser of the two, for each variable."""
        return np.maximum(self.value, self.x)

    def difference_interval(self, sides: int) -> np.ndarray:
        """The relative interval that balances rounding against truncation."""
        return self.each ** (1 / (1 + sides))

    def difference_error(self, sides: int) -> float:
        """The relative error of a derivative: √ε from one side, ε^⅔ from two, and ε if exact."""
        return self.coarsest ** (sides / (sides + 1) if sides else 1)


class Box(NamedTuple):
    lower: Array
    upper: Array

    @classmethod
    def unbounded(cls, x: Array) -> "Box":
        xp = namespace(x)
        return cls(xp.full_like(x, -np.inf), xp.full_like(x, np.inf))

    def clip(self, x: Array) -> Array:
        return namespace(self, x).clip(x, self.lower, self.upper)

    def is_active(self, x: Array, direction: Array) -> Array:
        """Which variables a bound keeps from moving along `direction`."""
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def active_set(self, x: Array, g: Array) -> Array:
        """Which variables a bound keeps from going downhill."""
        return self.is_active(x, -g)

    def inset(self, share: Array | float, size: Array) -> "Box":
        """The box with each bound moved in by `share` of the variable's size, or one rounding."""
        eps, room = float(jnp.finfo(size.dtype).eps), self.upper - self.lower

        def margin(side: Array) -> Array:
            least = eps * jnp.maximum(2 * jnp.abs(side), eps * size)
            wanted = jnp.maximum(share * jnp.minimum(jnp.maximum(jnp.abs(side), size), room), least)
            return jnp.where(jnp.isfinite(side), jnp.minimum(wanted, room / 4), 0)

        return Box(self.lower + margin(self.lower), self.upper - margin(self.upper))


def free_variables(box: Box | None, x: Array, g: Array) -> Array:
    """The variables that no bound holds.

    One on a bound with a zero gradient counts as free, since it may have to move with the others.
    """
    if box is None:
        return jnp.ones(x.shape, bool)
    return ~(box.active_set(x, g) & (g != 0)) & (box.lower < box.upper)


class Monitor(Protocol):
    """Sees each iterate. The runner carries its trace."""

    def start(self, x: Array) -> Trace | None: ...

    def observe(
        self,
        trace: Trace | None,
        is_new: Array,
        nit: Array,
        x: Array,
        f: Array,
        g: Array,
        step: Array,
    ) -> tuple[Trace | None, Array]:
        """Return the new trace, and whether to stop. Does nothing unless `is_new`."""
        ...


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class StepProblem:
    """A `Problem` without the user's functions and data, which is all that a step knows of it.

    Its static fields and the shapes of its arrays are the key of a stored step.
    """

    method: "Solver" = field(metadata=_STATIC)
    line_search: Any = field(metadata=_STATIC)
    norm: float = field(metadata=_STATIC)  # the order of the norm that `tol` bounds
    max_trials: int = field(metadata=_STATIC)  # of one line search
    layout: Layout = field(metadata=_STATIC)  # flattened, so without the structure of x0
    value_eps: float = field(metadata=_STATIC)
    constraint_eps: float = field(metadata=_STATIC)  # the coarsest rounding of x, f and c
    difference_sides: int = field(metadata=_STATIC)  # 1 forward, 2 central, 0 for none
    gradient_is_free: bool = field(metadata=_STATIC)  # it comes with each value, wanted or not
    groups: Groups | None = field(metadata=_STATIC)  # if the Jacobian is a block arrow
    follows_gradient: bool = field(metadata=_STATIC)  # x is located where the gradient vanishes

    x0: Array  # inside the box
    x0_size: Array  # max|x0|, or 1 if x0 is zero
    size: Any  # the number of variables; any further entries of x are padding
    box: Box | None
    tol: Array | None
    ftol: Array | None  # also stop when a step lowers f by less than ftol·max(|f|, 1)
    maxiter: Array
    maxfev: Array
    hess_inv0: InverseHessian
    sides: Box | None  # for SQP: sides.lower ≤ c(x) ≤ sides.upper
    residual_count: Any  # None except for Levenberg-Marquardt
    aux_zeros: PyTree
    blank_anchor: PyTree  # for least squares, and for SQP if some function is differenced

    def replace(self, **changes: Any) -> "StepProblem":
        return replaced(self, changes)

    def stepper(self) -> "Stepper[Any]":
        return self.method._stepper(self)

    @property
    def is_built_in(self) -> bool:
        """Whether all of its code is qnjax's own. A user's class may change and keep its name."""
        return is_ours(self.method) and (self.line_search is None or is_ours(self.line_search))

    @functools.cached_property
    def precision(self) -> Precision:
        """A differenced gradient locates x only to its own error."""
        exact = Precision(self.value_eps, self.layout.eps)
        if not (self.is_differenced and self.follows_gradient):
            return exact
        return exact._replace(x=exact.each / exact.difference_interval(self.difference_sides))

    @property
    def jacobian_error(self) -> float:
        return Precision(self.value_eps, self.layout.eps).difference_error(self.difference_sides)

    @property
    def is_differenced(self) -> bool:
        return self.difference_sides > 0

    @property
    def values_per_derivative(self) -> int | Array:
        directions = self.size if self.groups is None else self.groups.colours
        return self.difference_sides * directions if self.is_differenced else 0

    def representable(self, x: Array) -> Array:
        """x, rounded to the dtypes of the user's parameters."""
        return self.layout.representable(x)

    def projected_gradient(self, x: Array, g: Array) -> Array:
        return g if self.box is None else jnp.where(self.box.active_set(x, g), 0, g)

    def without_padding(self, v: Array) -> Array:
        size = self.size
        if isinstance(size, int):
            return v
        return jnp.where(jnp.arange(v.size, dtype=size.dtype) < size, v, jnp.zeros_like(v))


def replaced(record: T, changes: dict[str, Any]) -> T:
    """`dataclasses.replace` for a class without checks of its own, in a fifth of the time."""
    copy, fields = object.__new__(type(record)), type(record).__dataclass_fields__  # type: ignore[attr-defined]
    assert changes.keys() <= fields.keys()
    vars(copy).update(vars(record), **changes)
    for cached in vars(copy).keys() - fields.keys():
        del vars(copy)[cached]
    return copy


def is_ours(instance: object) -> bool:
    return type(instance).__module__.partition(".")[0] == "qnjax"


class Solution(NamedTuple):
    x: Array
    f: Array
    g: Array
    aux: PyTree
    hess_inv: InverseHessian
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    edm: Array
    degenerate: Array
    trace: Trace | None = None
    multipliers: Array | None = None
    violation: Array | None = None  # the largest violation of a constraint
    weights: Array | None = None  # of the equations, with which a root was found
    anchor: PyTree = None  # the oracle's last record, if Python has driven the solve
