"""The results of many starts, and the distinct minima among them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import is_traced, positive_integer
from qnjax._core.host_arrays import like_its_result
from qnjax._core.problem import PyTree
from qnjax._core.result import Result
from qnjax._xla.control_flow import gathered, vary, varying_axes, while_loop

UNASSIGNED = -1
# Two runs that converge to one minimum agree in x to about 1e-3 in float64, and 1e-2 in lower
# precision. Fitted.
_XTOL_DOUBLE, _XTOL_SINGLE = 1e-3, 1e-2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MultistartResult:
    """The outcome of `multistart`: a pytree.

    Attributes:
        best: The `Result` of the lowest start that succeeded. If none did, that of the lowest
            start, or with constraints the least infeasible, and `best.success` is False.
        all: A `Result` with one entry for each start, in their order. Its `hess_inv` is None if
            that would take more than 128 MiB; `best` keeps its own.

    Examples:
        >>> search = qnjax.multistart(jnp.cos, jnp.array([2.0, 4.0, jnp.nan]))
        >>> round(float(search.best.fun), 3), search.all.success.tolist()
        (-1.0, [True, True, False])
    """

    best: Result
    all: Result

    @like_its_result
    def minima(
        self, size: int | None = None, *, xtol: float | None = None, ftol: float = 1e-3
    ) -> tuple[Result, Array]:
        """The distinct minima of the successful runs, lowest first, and how often each was found.

        Two starts found the same minimum if each variable differs by at most `xtol` × max(1, |x|)
        and the value by at most `ftol` × max(1, |f|). The work is the number of starts times the
        number of minima, so give `size` when both are large.

        Args:
            size: How many to return; `jit` and `vmap` need it. Entries beyond those found have a
                count of 0, `success` False and NaN for `x` and `fun`. None returns all.
            xtol: None is 0.001 in float64 and 0.01 in lower precision. Pass `inf` to compare values
                alone, when a symmetry gives one minimum many forms.
            ftol: The tolerance for the value.

        Returns:
            A `Result` with one entry for each minimum, and the counts.

        Examples:
            >>> def tilted(x):
            ...     return (x**2 - 1) ** 2 + x / 10
            >>> search = qnjax.multistart(tilted, jnp.array([-1.1, -0.9, 1.1]))
            >>> minima, counts = search.minima()
            >>> minima.x.round().tolist(), counts.tolist()
            ([-1.0, 1.0], [2, 1])
        """
        if self.all.fun.ndim != 1:
            raise ValueError(
                "This result holds a batch of searches: map over it, as in "
                "jax.vmap(lambda search: search.minima(5))(searches)."
            )
        size = None if size is None else positive_integer("size", size)
        labels = label_minima(self.all, size, xtol, ftol)
        if size is not None:
            return tally(self.all, labels, size)
        if is_traced(labels):
            raise TypeError(
                "size is None, but under jit and vmap the number of minima must be fixed: pass "
                "the most to return, as in minima(10)."
            )
        found = int(labels.max()) + 1
        lowest = tally(self.all, labels, max(found, 1))
        return jax.tree.map(lambda leaf: leaf[:found] if hasattr(leaf, "dtype") else leaf, lowest)

    def __repr__(self) -> str:
        return f"MultistartResult(\nbest={self.best!r},\nall={self.all!r}\n)"


@like_its_result
def label_minima(results: Result, most: int | None, xtol: float | None, ftol: float) -> Array:
    """The rank of each start's minimum; UNASSIGNED if it failed or is not in the best `most`."""
    for name, tolerance in (("xtol", xtol), ("ftol", ftol)):
        if isinstance(tolerance, int | float) and not tolerance >= 0:
            raise ValueError(f"{name}={tolerance} is never met: pass a tolerance of zero or more.")
    most = len(results.fun) if most is None else most
    numbers = [leaf for leaf in jax.tree.leaves(results.x) if _is_inexact(leaf)]
    return _label(numbers, results.fun, results.success, most, xtol, ftol)


def _is_inexact(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


@jax.jit
def _label(
    x: PyTree, f: Array, success: Array, most: Array, xtol: Array | None, ftol: Array
) -> Array:
    """Greedy clustering: the lowest unlabelled result takes all that are near it, and so on."""
    x, f, success = gathered((x, f, success))

    def left(labels: Array) -> Array:
        return success & (labels == UNASSIGNED)

    def claim(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, labels = carry
        lowest = jnp.argmin(jnp.where(left(labels), f, jnp.inf))
        near = [_is_near(leaf, lowest, xtol) for leaf in jax.tree.leaves(x)]
        same = functools.reduce(jnp.logical_and, near, _is_near(f, lowest, ftol))
        return rank + 1, jnp.where(same & left(labels), rank, labels).at[lowest].set(rank)

    start = (jnp.zeros((), jnp.int32), jnp.full(f.shape, UNASSIGNED, jnp.int32))
    start = vary(start, varying_axes(f))
    return while_loop(lambda carry: (carry[0] < most) & left(carry[1]).any(), claim, start)[1]


def _is_near(values: Array, index: Array, tolerance: Array | float | None) -> Array:
    if tolerance is None:
        tolerance = _XTOL_DOUBLE if jnp.finfo(values.dtype).bits == 64 else _XTOL_SINGLE
    centre = values[index][None]
    size = jnp.maximum(jnp.abs(centre), 1)
    close = jnp.abs(values - centre) <= jnp.asarray(tolerance, size.dtype) * size
    return close.all(axis=tuple(range(1, values.ndim)))


def tally(results: Result, labels: Array, size: int) -> tuple[Result, Array]:
    """The lowest result with each label, and how many have it. An unused label gives blanks."""
    arrays = jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else None, results)
    lowest, counts = _tally(arrays, labels, size)
    return jax.tree.map(lambda old, new: old if new is None else new, results, lowest), counts


@functools.partial(jax.jit, static_argnums=2)
def _tally(results: Result, labels: Array, size: int) -> tuple[Result, Array]:
    results = gathered(results)
    counts = jax.ops.segment_sum(jnp.ones_like(labels), labels, size)
    f = jax.lax.stop_gradient(results.fun)
    lowest = jax.ops.segment_min(f, labels, size)
    is_lowest = f == lowest.at[labels].get(mode="fill", wrap_negative_indices=False)
    rows = jnp.where(is_lowest, jnp.arange(len(f)), len(f))
    rows = jax.ops.segment_min(rows, labels, size)

    def pick(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf.at[rows].get(mode="clip")
        blank = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.dtype.type(0).item()
        return leaf.at[rows].get(mode="fill", fill_value=blank)

    return jax.tree.map(pick, results), counts
