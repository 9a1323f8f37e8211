"""The table from each primitive of JAX to its rule, and the rules that are only a few lines."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qnjax._simd import complex_numbers, elementary, indexing, linalg, special
from qnjax._simd.builder import Complex, Piece, Value, from_parts, parts_of
from qnjax._simd.ir import (
    BOOL,
    COUNTER,
    INDEX,
    Shape,
    StepBlock,
    Unsupported,
    Variable,
    View,
    without_ones,
)
from qnjax._simd.passes import simplify
from qnjax._simd.translation import Rule, Translator, checked_dtype, from_arrays, from_scalars


def _instruction(name: str) -> Rule:
    return lambda b, *operands: b.map(name, *operands)


def _convert(b: Translator, x: Value, *, new_dtype: Any) -> Value:
    dtype = np.dtype(new_dtype)
    if dtype.kind == "c":
        real = np.finfo(dtype).dtype
        parts = x if type(x) is Complex else (x, b.constant(np.zeros(x.shape), real))
        return Complex(*(b.convert(part, real) for part in parts))
    if type(x) is Complex and dtype == BOOL:
        return b.map("or", *(b.convert(part, BOOL) for part in x))
    return b.convert(x.real if type(x) is Complex else x, dtype)


def _complex(b: Translator, real: View, imag: View) -> Complex:
    shape = real.shape or imag.shape
    return Complex(real.broadcast(shape), imag.broadcast(shape))


def _bitcast(b: Translator, x: View, *, new_dtype: Any) -> View:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize or BOOL in (x.dtype, new_dtype):
        raise Unsupported("the operation bitcast_convert_type between sizes")
    return b.map("bitcast", x, dtype=new_dtype)


def _reduce_precision(b: Translator, x: View, *, exponent_bits: int, mantissa_bits: int) -> View:
    for limits in (jnp.finfo(x.dtype), jnp.finfo(np.float32)):
        if (limits.nexp, limits.nmant) == (exponent_bits, mantissa_bits):
            return b.convert(b.convert(x, limits.dtype), x.dtype)
    raise Unsupported("the operation reduce_precision below float32")


def _select(b: Translator, which: View, *cases: View) -> View:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        is_case = which if which.dtype == BOOL else b.map("ge", which, number)
        chosen = chosen if case == chosen else b.map("select", is_case, case, chosen)
    return chosen


def _integer_power(b: Translator, x: Value, *, y: int) -> Value:
    if y <= 0:
        one = b.constant(np.ones(x.shape), x.dtype)
        return b.apply("div", one, _integer_power(b, x, y=-y)) if y else one
    half = x if y == 1 else _integer_power(b, b.apply("mul", x, x), y=y // 2)
    return b.apply("mul", half, x) if y > 1 and y % 2 else half


def _divide(b: Translator, x: View, y: View) -> View:
    """As XLA does, it multiplies by the reciprocal of a constant, if that is a normal number."""
    divisor, is_float = y.variable.constant, x.dtype.kind == "f" and not b.is_scalar
    if is_float and divisor is not None and not divisor.shape:
        tiny = np.finfo(x.dtype).tiny
        if tiny <= abs(divisor) <= 1 / tiny:
            return b.map("mul", x, b.constant(np.full(y.shape, 1 / divisor), x.dtype))
    return b.map("div", x, y)


def _polynomial(b: Translator, x: Value, *coefficients: Value) -> Value:
    total = b.apply("mul", coefficients[-1], b.constant(np.ones(x.shape), x.dtype))
    for coefficient in coefficients[-2::-1]:
        total = b.apply("add", b.apply("mul", total, x), coefficient)
    return total


def _sign(b: Translator, x: View) -> View:
    ones = b.constant(np.ones(x.shape), x.dtype)
    negative = (
        x if x.dtype.kind == "u" else b.map("select", b.map("lt", x, 0), b.map("neg", ones), x)
    )
    return b.map("select", b.map("gt", x, 0), ones, negative)


_trigamma = from_scalars(special.trigamma)


def _polygamma(b: Translator, order: View, x: View) -> View:
    """The Hessian of a likelihood needs the first."""
    if order.variable.constant is None or np.any(order.variable.constant != 1):
        raise Unsupported("the operation polygamma of an order other than 1")
    return b.map("mul", order, _trigamma(b, x))


def _round(b: Translator, x: View, *, rounding_method: Any) -> View:
    return b.map("round" if rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO else "rint", x)


def _reduction(instruction: str) -> Rule:
    def rule(b: Translator, x: View, *, axes: Shape) -> View:
        return b.reduce(instruction, _identity(instruction, x.dtype), x, axes)

    return rule


def _identity(instruction: str, dtype: np.dtype) -> Any:
    if instruction in ("max", "min") and dtype != BOOL:
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return ends[instruction == "min"]
    if instruction == "and":
        return (~np.zeros((), dtype)).item()
    return int(instruction in ("mul", "min"))


def _product(
    b: Translator,
    *sides: Value,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
) -> Value:
    result = preferred_element_type or np.result_type(*(side.dtype for side in sides))
    is_single = precision == lax.DotAlgorithmPreset.F32_F32_F32 and np.dtype(result).kind == "f"
    if not is_single and not isinstance(precision, tuple | None):
        raise Unsupported(f"the operation dot_general with the algorithm {precision}")
    dtype = np.float32 if is_single else result
    summed, batch = dimension_numbers
    # The axes of the terms are those of the batch, of the left, of the right, and of the sum.
    free = [
        [k for k in range(len(side.shape)) if k not in (*own_sum, *own_batch)]
        for side, own_sum, own_batch in zip(sides, summed, batch, strict=True)
    ]
    groups = [(0, batch[0]), (0, free[0]), (1, free[1]), (0, summed[0])]
    shape = tuple(sides[which].shape[k] for which, axes in groups for k in axes)
    ends = list(itertools.accumulate((len(axes) for _, axes in groups), initial=0))
    factors = []
    for which, side in enumerate(sides):
        places = [k for group in (0, 1 + which, 3) for k in range(ends[group], ends[group + 1])]
        order = [*batch[which], *free[which], *summed[which]]
        side = _convert(b, side, new_dtype=dtype)
        parts = [part.along(order).broadcast(shape, places) for part in parts_of([side])]
        factors += from_parts(parts, [side])
    total = b.apply("reduce_sum", b.apply("mul", *factors), axes=range(ends[3], ends[4]))
    return _convert(b, total, new_dtype=result)


def _broadcast(b: Translator, x: View, *, shape: Shape, broadcast_dimensions: Shape) -> View:
    return x.broadcast(shape, broadcast_dimensions)


def _reshape(b: Translator, x: View, *, new_sizes: Shape, dimensions: Shape | None) -> View:
    return b.reshape(x if dimensions is None else x.along(dimensions), tuple(new_sizes))


def _squeeze(b: Translator, x: View, *, dimensions: Shape) -> View:
    return x.along([k for k in range(len(x.shape)) if k not in dimensions])


def _slice(
    b: Translator, x: View, *, start_indices: Shape, limit_indices: Shape, strides: Any
) -> View:
    steps = strides or [1] * len(x.shape)
    for axis, limits in enumerate(zip(start_indices, limit_indices, steps, strict=True)):
        x = x.sliced(axis, limits[0], len(range(*limits)), limits[2])
    return x


def _reverse(b: Translator, x: View, *, dimensions: Shape) -> View:
    for axis in dimensions:
        x = x.sliced(axis, x.shape[axis] - 1, x.shape[axis], -1)
    return x


def _split(b: Translator, x: View, *, sizes: Shape, axis: int) -> list[View]:
    starts = itertools.accumulate(sizes, initial=0)
    return [x.sliced(axis, start, size) for start, size in zip(starts, sizes, strict=False)]


def _unstack(b: Translator, x: View, *, axis: int) -> list[View]:
    return [_squeeze(b, x.sliced(axis, k, 1), dimensions=(axis,)) for k in range(x.shape[axis])]


def _concatenate(b: Translator, *parts: View, dimension: int) -> View:
    sizes, shape = tuple(part.shape[dimension] for part in parts), list(parts[0].shape)
    shape[dimension] = sum(sizes)
    targets = _split(b, View.of(COUNTER, tuple(shape)), sizes=sizes, axis=dimension)
    return b.assemble(tuple(shape), list(map(Piece, parts, targets)))


def _stack(b: Translator, *parts: View, axis: int) -> View:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return _concatenate(b, *(b.reshape(part, shape) for part in parts), dimension=axis)


def _tile(b: Translator, x: View, *, reps: Shape) -> View:
    pairs = list(zip(reps, x.shape, strict=True))
    copies = x.broadcast(tuple(itertools.chain(*pairs)), range(1, 2 * len(pairs), 2))
    return b.reshape(copies, tuple(count * size for count, size in pairs))


def _pad(b: Translator, x: View, fill: View, *, padding_config: Any) -> View:
    shape = tuple(
        int(low + high + size + max(size - 1, 0) * gap)
        for (low, high, gap), size in zip(padding_config, x.shape, strict=True)
    )
    whole = target = View.of(COUNTER, shape)
    fills = []
    for axis, (low, _, gap) in enumerate(padding_config):
        # Negative padding cuts elements off.
        inside = [k for k in range(x.shape[axis]) if 0 <= low + k * (gap + 1) < shape[axis]]
        first, count = next(iter(inside), 0), len(inside)
        start = low + first * (gap + 1) if inside else 0
        after = target.sliced(axis, start + count, shape[axis] - start - count)
        fills += [target] if gap else [target.sliced(axis, 0, start), after]
        x, target = x.sliced(axis, first, count), target.sliced(axis, start, count, gap + 1)
    pieces = [Piece(fill.broadcast(each.shape), each) for each in fills]
    return b.assemble(whole.shape, [*pieces, Piece(x, target)])


def _cond(
    b: Translator, index: View, *operands: Value, branches: Any, branches_platforms: Any = None
) -> Any:
    if branches_platforms is not None:
        pairs = zip(branches, branches_platforms, strict=True)
        return b.call(next(f for f, names in pairs if names is None or "cpu" in names), *operands)
    made = index.variable.step
    if len(branches) == 2 and made and made.operation == "convert" and not index.variable.shape:
        # `lax.cond` has turned a flag into a number.
        index = made.inputs[0] if made.inputs[0].dtype == BOOL else index
    return b.cond(index, [functools.partial(b.call, f, *operands) for f in branches], b.is_scalar)


def _while(
    b: Translator,
    *operands: Value,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Value]:
    count = cond_nconsts + body_nconsts

    def goes_on(carry: list[Value]) -> View:
        return b.call(cond_jaxpr, *operands[:cond_nconsts], *carry)[0]

    def test(carry: list[Value]) -> View:
        flags = goes_on(carry)
        return b.reduce("or", False, flags, range(len(flags.shape)))

    def body(carry: list[Value]) -> list[Value]:
        new = b.call(body_jaxpr, *operands[cond_nconsts:count], *carry)
        if not cond_jaxpr.out_avals[0].shape:
            return new
        # Under a `vmap` inside the lane, each row ends at its own trip.
        flags, pairs = goes_on(carry), zip(carry, new, strict=True)
        return [b.apply("select_n", flags.broadcast(old.shape), old, x) for old, x in pairs]

    return b.loop(test, body, operands[count:])


def _scan(
    b: Translator, *operands: Value, jaxpr: Any, length: int, reverse: bool, **layout: Any
) -> Any:
    """The versions of JAX describe the `layout` of the operands in different ways."""
    if unknown := layout.keys() - {
        "num_consts",
        "num_carry",
        "ft_in",
        "ft_out",
        "unroll",
        "linear",
    }:
        raise Unsupported(f"the operation scan with the parameter {min(unknown)}")
    if "ft_in" in layout:
        fixed, carried = map(len, layout["ft_in"].unpack()[:2])
    else:
        fixed, carried = layout["num_consts"], layout["num_carry"]
    inputs = operands[fixed + carried :]
    outputs = [b.constant(np.zeros((), y.dtype), y.dtype) for y in jaxpr.out_avals[carried:]]
    outputs = [
        b.apply("broadcast_in_dim", zero, shape=(length, *y.shape), broadcast_dimensions=())
        for zero, y in zip(outputs, jaxpr.out_avals[carried:], strict=True)
    ]
    tables = [b.contiguous(part) if any(part.strides) else part for part in parts_of(inputs)]

    def body(carry: list[Value]) -> list[Value]:
        count, *state = carry
        row = b.map("sub", b.constant(length - 1, INDEX), count) if reverse else count
        rows = from_parts([b.take(x, indexing.row_offsets(b, x, row)) for x in tables], inputs)
        new = b.call(jaxpr, *operands[:fixed], *state[:carried], *rows)
        pairs = zip(parts_of(state[carried:]), parts_of(new[carried:]), strict=True)
        written = [b.put(y, indexing.row_offsets(b, y, row), update) for y, update in pairs]
        return [b.map("add", count, 1), *new[:carried], *from_parts(written, outputs)]

    first = [b.constant(0, INDEX), *operands[fixed : fixed + carried], *outputs]
    return b.loop(lambda carry: b.map("lt", carry[0], length), body, first, is_bounded=True)[1:]


def _inlined(parameter: str) -> Rule:
    """For a call. Its other parameters are about derivatives, batches or placement."""
    return lambda b, *operands, **parameters: b.call(parameters[parameter], *operands)


def _expanded(b: Translator, *operands: Value, _prim: Any) -> list[Value]:
    """For a high-level operation of JAX, which can write itself in simpler ones."""

    def expand(*leaves: Any) -> Any:
        return _prim.expand(*jax.tree.unflatten(jax.tree.structure(_prim.in_avals), leaves))

    return b.call(jax.make_jaxpr(expand)(*jax.tree.leaves(_prim.in_avals)), *operands)


def _linear_solve(b: Translator, *operands: Value, const_lengths: Any, jaxprs: Any) -> list[Value]:
    start = const_lengths.matvec + const_lengths.vecmat
    own = operands[start : start + const_lengths.solve]
    return b.call(jaxprs.solve, *own, *operands[sum(const_lengths) :])


def _by_parts(name: str) -> Rule:
    """For an operation that only moves or adds numbers, and so treats each part by itself."""

    def rule(b: Translator, *operands: Value, **parameters: Any) -> Any:
        real, imag = (
            b.apply(name, *(x[k] if type(x) is Complex else x for x in operands), **parameters)
            for k in (0, 1)
        )
        return list(map(Complex, real, imag)) if type(real) is list else Complex(real, imag)

    return rule


_INSTRUCTIONS = (
    *("add", "sub", "mul", "rem", "neg", "abs", "max", "min", "sqrt", "floor", "ceil"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic"),
)
# These serve real and complex numbers alike.
_GENERAL: dict[str, Rule] = {
    "jit": _inlined("jaxpr"),
    "remat2": _inlined("jaxpr"),
    "eval_jaxpr": _inlined("call_jaxpr"),
    "stage": lambda b, x: x,
    "closed_call": _inlined("call_jaxpr"),
    "custom_jvp_call": _inlined("call_jaxpr"),
    "custom_vjp_call": _inlined("call_jaxpr"),
    "custom_vmap_call": _inlined("call"),
    "call_hi_primitive": _expanded,
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "copy": lambda b, x: x,
    "stop_gradient": lambda b, x: x,
    "name": lambda b, x, *, name: x,
    "optimization_barrier": lambda b, *operands: list(operands),
    "convert_element_type": _convert,
    "polynomial": _polynomial,
    "square": lambda b, x: b.apply("mul", x, x),
    "one_minus_square": from_arrays(lambda x: (1 + x) * (1 - x)),
    "integer_pow": _integer_power,
    "dot_general": _product,
    "gather": indexing.gather,
    "cumsum": from_arrays(indexing.cumulative(lax.add)),
    "cumprod": from_arrays(indexing.cumulative(lax.mul)),
    "cholesky": from_arrays(linalg.cholesky),
    "triangular_solve": from_arrays(linalg.triangular_solve),
    "lu": from_arrays(linalg.lu),
}
_BY_PARTS: dict[str, Rule] = {
    **{name: _instruction(name) for name in ("add", "sub", "neg")},
    "add_any": _instruction("add"),
    "select_n": _select,
    "reduce_sum": _reduction("add"),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "transpose": lambda b, x, *, permutation: x.along(permutation),
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "scatter": indexing.scatter(None),
    "scatter-add": indexing.scatter("add"),
    "scatter-sub": indexing.scatter("sub"),
}
RULES: dict[str, Rule] = {
    **{name: _instruction(name) for name in _INSTRUCTIONS},
    **_GENERAL,
    **_BY_PARTS,
    **{name: from_scalars(f) for name, f in (elementary.FUNCTIONS | special.FUNCTIONS).items()},
    **{name: _instruction(name.removeprefix("qnjax_")) for name in elementary.PRIMITIVES},
    "bitcast_convert_type": _bitcast,
    "reduce_precision": _reduce_precision,
    "div": _divide,
    "fma": _instruction("fma"),
    "fmuladd": _instruction("fma"),
    "polygamma": _polygamma,
    "sign": _sign,
    "round": _round,
    "clamp": lambda b, low, x, high: b.map("min", b.map("max", x, low), high),
    "is_finite": lambda b, x: b.map("lt", b.map("abs", x), np.inf),
    "rsqrt": lambda b, x: b.map("div", b.constant(1, x.dtype), b.map("sqrt", x)),
    "lt_to": from_arrays(lambda x, y: indexing.total_order(x) < indexing.total_order(y)),
    "le_to": from_arrays(lambda x, y: indexing.total_order(x) <= indexing.total_order(y)),
    "complex": _complex,
    "iota": lambda b, *, dtype, shape, dimension: _convert(
        b, b.iota(shape, dimension), new_dtype=dtype
    ),
    "empty": lambda b, *, shape, dtype: b.constant(np.zeros(shape), dtype),
    "platform_index": lambda b, *, platforms: b.constant(0, INDEX),  # `_cond` does not read it
    **{f"reduce_{name}": _reduction(name) for name in ("max", "min", "and", "or", "xor")},
    "reduce_prod": _reduction("mul"),
    **{f"scatter-{name}": indexing.scatter(name) for name in ("mul", "min", "max")},
    "cummax": from_arrays(indexing.cumulative(lax.max)),
    "cummin": from_arrays(indexing.cumulative(lax.min)),
    "cumlogsumexp": from_arrays(indexing.cumulative(jnp.logaddexp)),
    "argmax": from_arrays(indexing.first_place_of(jnp.max)),
    "argmin": from_arrays(indexing.first_place_of(jnp.min)),
    "sort": from_arrays(indexing.sort),
}
COMPLEX_RULES: dict[str, Rule] = {
    **_GENERAL,
    **{name: _by_parts(name) for name in _BY_PARTS},
    **{name: from_arrays(f) for name, f in complex_numbers.FUNCTIONS.items()},
    "real": lambda b, z: z.real,
    "imag": lambda b, z: z.imag,
    "conj": lambda b, z, *, input_dtype: Complex(z.real, b.map("neg", z.imag)),
}


def translated(
    jaxpr: Any, varies: Sequence[bool], kept: Sequence[int] | None, more_rules: Mapping[str, Rule]
) -> tuple[list[tuple[int, Variable]], StepBlock]:
    """The variables that it reads, each with the number of its input, and its steps.

    Flags pass in and out as bytes, and complex numbers as their parts. Of the `kept` results, the
    empty ones are left out.
    """
    b, byte = Translator({**RULES, **more_rules}, {**COMPLEX_RULES, **more_rules}), np.dtype("B")
    variables: list[tuple[int, Variable]] = []

    def received(number: int, dtype: np.dtype) -> Value:
        if dtype.kind == "c":
            return Complex(*(received(number, np.finfo(dtype).dtype) for _ in range(2)))
        shape = jaxpr.in_avals[number].shape
        stored = byte if dtype == BOOL else dtype
        variable = Variable(without_ones(shape), stored, varies=varies[number])
        variables.append((number, variable))
        view = View.of(variable, shape)
        return b.convert(view, dtype) if variable.size else b.constant(np.zeros(shape), dtype)

    dtypes = (checked_dtype(kind, "an input") for kind in jaxpr.in_avals)
    outputs = b.call(jaxpr, *itertools.starmap(received, enumerate(dtypes)))
    outputs = outputs if kept is None else [outputs[k] for k in kept]
    parts = parts_of([output for output in outputs if math.prod(output.shape)])
    b.block.results = [(b.convert(x, byte) if x.dtype == BOOL else x).squeezed() for x in parts]
    simplify(b.block)
    return variables, b.block
