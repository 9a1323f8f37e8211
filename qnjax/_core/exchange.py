"""The requests that a step makes and the answers it gets. No step calls the objective itself."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from qnjax._core.arrow import Matrix
from qnjax._core.problem import PyTree
from qnjax._xla.namespace import namespace

Hessian = Callable[[Array], tuple[Array, Array]]  # x ↦ (∇²f, ∇f)


class Request(NamedTuple):
    """The point x, or several points, at which values are wanted.

    Several points are either the rows of x, or copies of x of which the k-th has its entry
    `axes[k]` set to `targets[k]`. The second form lets a finite-difference gradient avoid storing
    n² numbers.
    """

    x: Array
    axes: Array | None = None
    targets: Array | None = None
    anchor: PyTree = None  # `Derivatives.anchor` of the current iterate, returned to the oracle

    def along_axis(self, axis: Array, target: Array) -> Array:
        xp = namespace(self.x)
        return xp.where(xp.arange(self.x.size) == axis, target, self.x)


class Points(NamedTuple):
    """The request of a derivative-free method: the points `at(k)` for each k below `wanted`."""

    at: Callable[[Array], Array]
    wanted: Array
    counts: tuple[int, ...]  # the nonzero values that `wanted` can take


class Derivatives(NamedTuple):
    """The derivatives at the requested point. Each family reads the fields that it needs."""

    g: Array
    extra_values: Array | int = 0  # evaluations spent on refining finite differences
    constraint_rows: Array | None = None  # the Jacobian of c, with a row for each constraint

    # For least squares: J, with a row for each variable, and r. The step reads only their inner
    # products, so any shorter vectors that have the same may stand in for them.
    jacobian: Matrix = None
    r: Array | None = None
    by_old_jacobian: Array | None = None  # J₀r, where J₀ is the Jacobian of the request's anchor
    anchor: PyTree = None  # the oracle's own data on this point, to send with the next request
    noise: Array | None = None  # of f and of each constraint, if SQP uses finite differences


class Misfit(NamedTuple):
    """The values of least squares. They and all derivatives are for the residuals over `unit`."""

    unit: Array  # a power of two, the same throughout a run
    f: Array
    decrease: Array  # of f from the current iterate, the anchor
    # ½Σ(ρ′r)² for the loss ρ, which equals f for plain least squares. An outlier adds only its
    # bounded influence to this, so changes of f are compared with it and not with f.
    effective: Array
    jumps_a_pole: Array  # 1 if the step from the anchor seems to have done so, and else 0


class GroupMisfit(NamedTuple):
    """For each group of a block arrow, over the step from the anchor."""

    linear: Array  # the square of the change of r that J predicts
    excess: Array  # of f over the model by JᵀJ


class Answer(NamedTuple):
    """The answer to a request. Costly fields are functions, computed only if they are called."""

    x: Array
    f: Array
    aux: PyTree
    derivatives: Callable[[], Derivatives]
    c: Array | None = None  # the constraints
    misfit: Misfit | None = None
    by_group: GroupMisfit | None = None
    # J₀(r − r₀ − J₀ᵀs), where s is the step from the anchor: J₀ times the nonlinear part of r.
    bend: Callable[[], Array] | None = None
    hessian: Hessian | None = None  # for Newton's method, at the point on which the step ends
    # For `Points`: f at each point, then padding. x, f and aux are valid only for a single point.
    values: Array | None = None
