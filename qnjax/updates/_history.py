"""A long ring of pairs (s, y), whose cost follows the number that it holds so far."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._core.linalg import set_row, zero_rows
from qnjax._xla.control_flow import repeat
from qnjax.updates._pairs import Block

T = TypeVar("T")


class History(NamedTuple):
    """Blocks of equal size, each of which updates the matrix that the older ones give.

    When all are full the oldest is dropped. A lone block drops one pair at a time.
    """

    rows: Block  # all blocks, one below the other
    pairs: Array  # how many have been added

    @classmethod
    def empty(cls, blocks: int, block_size: int, x: Array) -> "History":
        rows = zero_rows(blocks * block_size, x)
        inverse = jnp.zeros((blocks * block_size, block_size), x.dtype)
        block = Block(s=rows, y=rows, sy=inverse[:, 0], inverse=inverse)
        return cls(block, jnp.zeros((), jnp.int32))

    @property
    def capacity(self) -> int:
        return len(self.rows.sy)

    @property
    def block_size(self) -> int:
        return self.rows.inverse.shape[1]

    @property
    def blocks(self) -> int:
        return self.capacity // self.block_size

    def cleared(self) -> "History":
        """Without its part of R⁻¹ a pair has no effect, so the long rows can stay as they are."""
        rows = self.rows._replace(inverse=jnp.zeros_like(self.rows.inverse))
        return History(rows, jnp.zeros_like(self.pairs))

    def with_pair(self, s: Array, y: Array, is_curved: Array) -> "History":
        row, rows = self.pairs % self.capacity, self.rows
        rows = rows._replace(s=set_row(rows.s, row, s), y=set_row(rows.y, row, y))
        if self.blocks == 1:
            return History(rows.with_newest(row, y, is_curved), self.pairs + 1)
        number, place = jnp.divmod(row, self.block_size)
        block = self._replace(rows=rows)._block(number)
        block = block._replace(inverse=jnp.where(place == 0, 0, block.inverse))
        block = block.with_newest(place, y, is_curved)
        rows = rows._replace(
            sy=set_row(rows.sy, row, block.sy[place]),
            inverse=lax.dynamic_update_slice_in_dim(rows.inverse, block.inverse, row - place, 0),
        )
        return History(rows, self.pairs + 1)

    def times(self, diagonal: Array, v: Array, most_blocks: Array) -> Array:
        """Hv, where the pairs of the newest blocks update H₀ = diag(`diagonal`)."""
        if self.blocks == 1:
            a, rest = self.rows.first_loop(v)
            return self.rows.second_loop(a, diagonal * rest)
        newest = (self.pairs - 1) // self.block_size
        used = jnp.minimum(newest + 1, most_blocks)

        def back(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            a, rest = self._block(newest - age).first_loop(carry[1])
            return set_row(carry[0], age, a), rest

        def forth(number: Array, r: Array) -> Array:
            age = used - 1 - number
            return self._block(newest - age).second_loop(shares[age], r)

        shares, rest = repeat(
            used, back, (jnp.zeros_like(self.rows.sy).reshape(self.blocks, -1), v)
        )
        return repeat(used, forth, diagonal * rest)

    def replayed(self, count: int, add: Callable[[T, Array, Array, Array], T], into: T) -> T:
        """Call `add(into, s, y, is_curved)` for the last `count` pairs, oldest first."""

        def add_one(number: Array, into: T) -> T:
            row, rows = (self.pairs - count + number) % self.capacity, self.rows
            is_curved = rows.inverse[row, row % self.block_size] > 0
            return add(into, rows.s[row], rows.y[row], is_curved)

        return repeat(jnp.full_like(self.pairs, count), add_one, into)

    def _block(self, number: Array) -> Block:
        first = number % self.blocks * self.block_size
        return jax.tree.map(
            lambda part: lax.dynamic_slice_in_dim(part, first, self.block_size), self.rows
        )
