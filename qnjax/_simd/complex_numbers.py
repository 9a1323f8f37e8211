"""Complex arithmetic, written on the real and imaginary parts."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def multiply(z: Array, w: Array) -> Array:
    return lax.complex(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real)


def divide(z: Array, w: Array) -> Array:
    """By Smith's method (1962), which squares nothing. As in C, z/0 is infinite and z/∞ is 0."""
    is_wide = abs(w.real) >= abs(w.imag)
    large, small = jnp.where(is_wide, w.real, w.imag), jnp.where(is_wide, w.imag, w.real)
    first, second = jnp.where(is_wide, z.real, z.imag), jnp.where(is_wide, z.imag, z.real)
    is_infinite = jnp.isinf(large) | jnp.isinf(small)
    ratio = jnp.where((large == 0) | is_infinite, 0, small / large)
    scale = jnp.where(is_infinite, 0, 1 / (large + small * ratio))
    imag = (second - first * ratio) * scale
    return lax.complex((first + second * ratio) * scale, jnp.where(is_wide, imag, -imag))


def modulus(z: Array) -> Array:
    large, small = jnp.maximum(abs(z.real), abs(z.imag)), jnp.minimum(abs(z.real), abs(z.imag))
    size = jnp.where(large == 0, 0, large * jnp.sqrt(1 + (small / large) ** 2))
    return jnp.where(jnp.isinf(z.real) | jnp.isinf(z.imag), np.inf, size)


def exp(z: Array) -> Array:
    size = jnp.exp(z.real)
    imag = jnp.where(z.imag == 0, z.imag, size * jnp.sin(z.imag))
    return jnp.where(size == 0, 0, lax.complex(size * jnp.cos(z.imag), imag))


def log(z: Array) -> Array:
    return lax.complex(jnp.log(modulus(z)), jnp.arctan2(z.imag, z.real))


def sqrt(z: Array) -> Array:
    large = jnp.where(jnp.isinf(z.imag), np.inf, jnp.sqrt(modulus(z) / 2 + abs(z.real) / 2))
    small = jnp.where(jnp.isinf(z.imag), np.inf, abs(z.imag) / jnp.where(large == 0, 1, 2 * large))
    real, imag = jnp.where(z.real < 0, small, large), jnp.where(z.real < 0, large, small)
    return lax.complex(real, jnp.where(z.imag < 0, -imag, imag))


def power(z: Array, w: Array) -> Array:
    w = w.astype(z.dtype)
    return jnp.where(w == 0, 1, jnp.where((z == 0) & (w.real > 0), 0, exp(w * log(z))))


def tanh(z: Array) -> Array:
    """Kahan's form (1987), with sinh held below overflow where the result is ±1 to rounding."""
    tangent, sine = jnp.tan(z.imag), jnp.sinh(jnp.clip(z.real, -20, 20))
    secant = 1 + tangent * tangent
    below = 1 + secant * sine * sine
    return lax.complex(secant * jnp.sqrt(1 + sine * sine) * sine / below, tangent / below)


def cos(z: Array) -> Array:
    return lax.complex(jnp.cos(z.real) * jnp.cosh(z.imag), -jnp.sin(z.real) * jnp.sinh(z.imag))


def sin(z: Array) -> Array:
    return lax.complex(jnp.sin(z.real) * jnp.cosh(z.imag), jnp.cos(z.real) * jnp.sinh(z.imag))


def _times_i(z: Array, sign: int = 1) -> Array:
    return lax.complex(-sign * z.imag, sign * z.real)


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "mul": multiply,
    "div": divide,
    "abs": modulus,
    "exp": exp,
    "log": log,
    "sqrt": sqrt,
    "rsqrt": lambda z: 1 / sqrt(z),
    "pow": power,
    "sin": sin,
    "cos": cos,
    "tan": lambda z: _times_i(tanh(_times_i(z)), -1),
    "sinh": lambda z: _times_i(sin(_times_i(z)), -1),
    "cosh": lambda z: cos(_times_i(z)),
    "tanh": tanh,
    "eq": lambda z, w: (z.real == w.real) & (z.imag == w.imag),
    "ne": lambda z, w: (z.real != w.real) | (z.imag != w.imag),
}
