"""Matrices in the form of a block arrow, and operations that take these as well as dense ones.

Such a matrix comes from *groups* of residuals, each of which depends on a few variables of its own
and on some that all share. A vector holds the shared entries first, and then the first own entry of
every group, the second, and so on. Residuals lie likewise, with none shared. So the groups run
along the last axis of every array, and the work on them is done in vector instructions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from qnjax._core import linalg
from qnjax._xla.control_flow import for_each_index
from qnjax._xla.namespace import namespace

# Up to 4 terms of a sum, or steps of Gram-Schmidt, are written out, so that XLA fuses them.
_MOST_UNROLLED = 4


class Arrow(NamedTuple):
    """It has a row for each variable. The own rows are zero outside their group's columns."""

    head: Array  # the rows of the shared variables
    blocks: Array  # own variable × column of the group × group

    @property
    def margin(self) -> int:
        """The columns in front that belong to no group."""
        return self.head.shape[1] - self.blocks.shape[1] * self.blocks.shape[2]

    def by_group(self, rows: Array) -> Array:
        """The last axis of `rows`, without the margin, as the columns of each group."""
        return rows[..., self.margin :].reshape(*rows.shape[:-1], *self.blocks.shape[1:])

    def sum_by_group(self, vector: Array) -> Array:
        """Of a vector with an entry for each column. As a product, XLA is ten times as fast."""
        terms = self.by_group(vector)
        return linalg.vecmat(namespace(terms).ones(len(terms), terms.dtype), terms)

    def own(self, vector: Array) -> Array:
        """Of a vector with an entry for each row: those of each group."""
        return vector[len(self.head) :].reshape(len(self.blocks), self.blocks.shape[2])

    def in_columns(self, entries: Array) -> Array:
        """The inverse of `by_group` for a vector, with zeros in the margin."""
        xp = namespace(entries)
        return xp.concatenate([xp.zeros(self.margin, entries.dtype), entries.ravel()])


class Groups(NamedTuple):
    shared: int
    own: int  # the variables of each group
    number: int

    @property
    def colours(self) -> int:
        """So many directions give the whole Jacobian, since the groups can move together."""
        return self.shared + self.own

    def directions(self, x: Array) -> Array:
        """A row for each colour, with ones at the variables that have it."""
        xp = namespace(x)
        index = xp.arange(x.size)
        colours = xp.where(
            index < self.shared, index, self.shared + (index - self.shared) // self.number
        )
        return (colours[None] == xp.arange(self.colours)[:, None]).astype(x.dtype)

    def of_each(self, x: Array) -> Array:
        """The variables of each group in a column, with the shared ones first."""
        xp = namespace(x)
        shared = xp.broadcast_to(x[: self.shared, None], (self.shared, self.number))
        return xp.concatenate([shared, x[self.shared :].reshape(self.own, self.number)])

    def jacobian(self, rows: Array) -> Arrow:
        """From the derivatives along the `directions`."""
        shape = (self.own, rows.shape[1] // self.number, self.number)
        return Arrow(rows[: self.shared], rows[self.shared :].reshape(shape))

    def zeros(self, x: Array) -> Arrow:
        """A square matrix."""
        xp = namespace(x)
        shapes = (self.shared, x.size), (self.own, self.own, self.number)
        return Arrow(*(xp.zeros(shape, x.dtype) for shape in shapes))


Matrix = Any  # an array or an `Arrow`


def matvec(matrix: Matrix, v: Array) -> Array:
    if not isinstance(matrix, Arrow):
        return linalg.matvec(matrix, v)
    own = (matrix.blocks * matrix.by_group(v)[None]).sum(axis=1)
    return namespace(v).concatenate([linalg.matvec(matrix.head, v), own.ravel()])


def vecmat(v: Array, matrix: Matrix) -> Array:
    if not isinstance(matrix, Arrow):
        return linalg.vecmat(v, matrix)
    own = _sum_of_rows(matrix.blocks * matrix.own(v)[:, None])
    return _sum_of_rows(matrix.head * v[: len(matrix.head), None]) + matrix.in_columns(own)


def _sum_of_rows(array: Array) -> Array:
    if array.shape[1] == 1:  # XLA sums ten times as slowly in front of an axis of one
        return array[:, 0].sum(axis=0)[None]
    return sum(array[1:], array[0]) if 0 < len(array) <= _MOST_UNROLLED else array.sum(axis=0)


def times_rows(matrix: Matrix, factors: Array) -> Matrix:
    if not isinstance(matrix, Arrow):
        return matrix * factors[:, None]
    head, blocks = matrix
    return Arrow(head * factors[: len(head), None], blocks * matrix.own(factors)[:, None])


def times_columns(matrix: Matrix, factors: Array) -> Matrix:
    if not isinstance(matrix, Arrow):
        return matrix * factors[None]
    return Arrow(matrix.head * factors[None], matrix.blocks * matrix.by_group(factors)[None])


def column_squares(matrix: Matrix) -> Array:
    if not isinstance(matrix, Arrow):
        return (matrix * matrix).sum(axis=0)
    return column_squares(matrix.head) + matrix.in_columns((matrix.blocks**2).sum(axis=0))


def row_norms(matrix: Arrow) -> Array:
    xp = namespace(matrix)

    def norms(rows: Array) -> Array:
        size = abs(rows).sum(axis=1)  # XLA finds this ten times sooner than the largest entry
        unit = rows / xp.where(size > 0, size, 1)[:, None]
        return (size * xp.sqrt(xp.where(size == 0, 1, (unit * unit).sum(axis=1)))).ravel()

    return xp.concatenate(list(map(norms, matrix)))


def orthonormalised(
    own: Array, others: Array, least: float, dual: Callable[[Array], Array] = lambda row: row
) -> tuple[Array, Array, Array]:
    """Gram-Schmidt in each group on the `own` rows, whose parts also leave the `others`.

    Both are row × entry × group, and u·dual(v) is the inner product. A row whose square falls to
    `least` becomes zero. Also return the product of each new own row with every row that was given.
    """
    xp, count = namespace(own), len(own)

    def inverse_root(square: Array) -> Array:
        return xp.where(square > least, xp.where(square > least, square, 1) ** -0.5, 0)

    if 0 < count <= _MOST_UNROLLED:  # rows that stand apart are never copied, which saves a third
        apart, lines = [*own, *others], []
        for k in range(count):
            pivot = apart[k]
            products = [_sum_of_rows(row * dual(pivot)) for row in apart[k:]]
            inverse = inverse_root(products[0])
            lines.append(xp.stack([xp.zeros_like(inverse)] * k + products) * inverse[None])
            apart[k] = pivot * inverse[None]
            for j, product in enumerate(products[1:], k + 1):
                apart[j] = apart[j] - (product * inverse * inverse)[None] * pivot
        return (
            xp.stack(apart[:count]),
            xp.stack(apart[count:]) if len(others) else others,
            xp.stack(lines),
        )

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, factor = carry
        products = (rows * dual(rows[k])[None]).sum(axis=1)
        inverse = inverse_root(products[k])[None]
        shares, unit = xp.where(order >= k, products * inverse, 0), (rows[k] * inverse)[None]
        rows = xp.where((order == k)[:, None], unit, rows - shares[:, None] * unit)
        return rows, xp.where((order[:count] == k)[:, None], shares[None], factor)

    rows = xp.concatenate([own, others])
    order = xp.arange(len(rows))[:, None]
    carry = rows, xp.zeros((count, len(rows), rows.shape[2]), rows.dtype)
    rows, factor = for_each_index(count, eliminate, carry) if count else carry
    return rows[:count], rows[count:], factor
