"""The text of an LLVM function: its loops, its branches and its arithmetic.

No instruction here can trap or give LLVM's poison, whatever its operands. So a lane that is masked
may compute on anything. At the edges of their range, integers behave as they do in XLA.
"""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qnjax._simd.ir import BOOL, COMPARISONS, Unsupported


class Element(NamedTuple):
    """One number of the program: a vector of lanes if it `varies`, and else a scalar."""

    text: str
    dtype: np.dtype
    varies: bool

    def as_unsigned(self) -> "Element":
        """The same bits, so that one comparison also excludes the negative numbers."""
        is_signed = self.dtype.kind == "i"
        return self._replace(dtype=np.dtype(f"u{self.dtype.itemsize}")) if is_signed else self


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


class Code:
    def __init__(self, width: int) -> None:
        self.width = width
        self.lines: list[str] = []
        self.entry: list[str] = []  # these come first in the function
        self.outside: dict[str, None] = {}  # declarations, constants and other functions
        self._numbers, self._block = itertools.count(), "entry"

    def name(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    def value(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._block = label

    @contextlib.contextmanager
    def loop(self, count: int | str) -> Iterator[str]:
        """From 0 to a `count` of 1 or more."""
        before, head, last, end = self._block, *map(self.name, ("loop", "next", "end"))
        self.do(f"br label %{head}")
        self.begin(head)
        index = self.value(f"phi i64 [0, %{before}], [%{last}.index, %{last}]")
        yield index
        self.do(f"br label %{last}")
        self.begin(last)
        self.do(f"%{last}.index = add nuw nsw i64 {index}, 1")
        is_over = self.value(f"icmp eq i64 %{last}.index, {count}")
        self.do(f"br i1 {is_over}, label %{end}, label %{head}")
        self.begin(end)

    @contextlib.contextmanager
    def when(self, flag: Element, is_rare: bool = False) -> Iterator[None]:
        """Run the code inside if the flag is set in any lane."""
        then, end = map(self.name, ("then", "end"))
        hint = ', !prof !{!"branch_weights", i32 1, i32 2000}' * is_rare
        self.do(f"br i1 {self.in_any_lane(flag)}, label %{then}, label %{end}{hint}")
        self.begin(then)
        yield
        self.do(f"br label %{end}")
        self.begin(end)

    def in_any_lane(self, flag: Element) -> str:
        if not flag.varies:
            return flag.text
        bits = self.value(f"bitcast {self.typed(flag)} to i{self.width}")
        return self.value(f"icmp ne i{self.width} {bits}, 0")

    def type_of(self, dtype: np.dtype, varies: bool) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>" if varies else scalar_type(dtype)

    def typed(self, x: Element) -> str:
        return f"{self.type_of(x.dtype, x.varies)} {x.text}"

    def literal(self, number: Any, dtype: np.dtype) -> Element:
        number = np.asarray(number).astype(dtype).item()
        is_float = dtype.kind == "f"
        return Element(
            "0x" + struct.pack(">d", number).hex() if is_float else str(int(number)), dtype, False
        )

    def spread(self, x: Element) -> Element:
        """The same number in every lane."""
        if x.varies:
            return x
        if not x.text.startswith("%"):
            return Element(f"splat ({self.typed(x)})", x.dtype, True)
        kind = self.type_of(x.dtype, True)
        one = self.value(f"insertelement {kind} poison, {self.typed(x)}, i32 0")
        all_first = f"<{self.width} x i32> zeroinitializer"
        return Element(
            self.value(f"shufflevector {kind} {one}, {kind} poison, {all_first}"), x.dtype, True
        )

    def apply(self, name: str, *operands: Any, dtype: Any = None) -> Element:
        """A Python number takes the type of the last element before it."""
        xs: list[Element] = []
        for x in operands:
            xs.append(x if type(x) is Element else self.literal(x, xs[-1].dtype))
        if varies := any(x.varies for x in xs):
            xs = list(map(self.spread, xs))
        kind, own = xs[-1].dtype.kind, xs[-1].dtype
        dtype = np.dtype(dtype or (BOOL if name in COMPARISONS else own))
        form = next((form for kinds, form in INSTRUCTIONS[name].items() if kind in kinds), None)
        if form is None:
            raise Unsupported(f"the operation {name} on {own}")
        if callable(form):
            return form(self, dtype, *xs)
        result = self.type_of(dtype, varies)
        if form.startswith("@"):
            suffix = f"v{self.width}" * varies + f"{'f' if kind == 'f' else 'i'}{8 * own.itemsize}"
            return Element(
                self.call(result, f"{form}.{suffix}", *map(self.typed, xs)), dtype, varies
            )
        text = f"{form} {self.type_of(own, varies)} {', '.join(x.text for x in xs)}"
        return Element(self.value(text), dtype, varies)

    def call(self, result: str, function: str, *arguments: str) -> str:
        """Each argument is a type and a value."""
        kinds = (
            text[: text.index(">") + 1] if text[0] == "<" else text.split()[0] for text in arguments
        )
        self.outside[f"declare {result} {function}({', '.join(kinds)})"] = None
        text = f"call {result} {function}({', '.join(arguments)})"
        if result != "void":
            return self.value(text)
        self.do(text)
        return ""

    def cast(self, how: str, x: Element, dtype: np.dtype) -> Element:
        return Element(
            self.value(f"{how} {self.typed(x)} to {self.type_of(dtype, x.varies)}"), dtype, x.varies
        )


Form = Callable[..., Element]


def _select(code: Code, dtype: np.dtype, *xs: Element) -> Element:
    return xs[1]._replace(text=code.value("select " + ", ".join(map(code.typed, xs))))


def _convert(code: Code, dtype: np.dtype, x: Element) -> Element:
    if scalar_type(dtype) == scalar_type(x.dtype):
        return x._replace(dtype=dtype)
    if dtype == BOOL:
        return code.apply("ne", x, 0)
    if x.dtype == BOOL:
        return code.apply("select", x, code.literal(1, dtype), 0)
    is_signed, grows = x.dtype.kind == "i", dtype.itemsize > x.dtype.itemsize
    if dtype.kind == "f":
        between_floats = "fpext" if grows else "fptrunc"
        return code.cast(
            between_floats if x.dtype.kind == "f" else "su"[not is_signed] + "itofp", x, dtype
        )
    if x.dtype.kind != "f":
        return code.cast("sz"[not is_signed] + "ext" if grows else "trunc", x, dtype)
    # A float saturates, and NaN gives 0.
    limits = np.iinfo(dtype)
    is_low, is_high = code.apply("le", x, float(limits.min)), code.apply("ge", x, float(limits.max))
    is_outside = code.apply("or", code.apply("or", is_low, is_high), code.apply("ne", x, x))
    safe = code.apply("select", is_outside, code.literal(0, x.dtype), x)
    value = code.cast("fptosi" if dtype.kind == "i" else "fptoui", safe, dtype)
    for flag, limit in ((is_low, limits.min), (is_high, limits.max)):
        value = code.apply("select", flag, code.literal(limit, dtype), value)
    return value


def _division(instruction: str) -> Form:
    """x/0 is −1 and leaves x. The least integer over −1 is itself, and leaves 0."""

    def form(code: Code, dtype: np.dtype, x: Element, y: Element) -> Element:
        traps = is_zero = code.apply("eq", y, 0)
        if dtype.kind == "i":
            is_least = code.apply("eq", x, np.iinfo(dtype).min)
            traps = code.apply("or", is_zero, code.apply("and", is_least, code.apply("eq", y, -1)))
        y = code.apply("select", traps, code.literal(1, dtype), y)
        value = x._replace(text=code.value(f"{instruction} {code.typed(x)}, {y.text}"))
        return code.apply(
            "select", is_zero, x if "rem" in instruction else code.literal(-1, dtype), value
        )

    return form


def _shift(instruction: str) -> Form:
    def form(code: Code, dtype: np.dtype, x: Element, y: Element) -> Element:
        most, y = 8 * dtype.itemsize - 1, y.as_unsigned()
        value = x._replace(
            text=code.value(f"{instruction} {code.typed(x)}, {code.apply('min', y, most).text}")
        )
        return (
            value
            if instruction == "ashr"
            else code.apply("select", code.apply("le", y, most), value, 0)
        )

    return form


def _from_library(name: str) -> Form:
    """A function of C's mathematical library, which is called for one lane at a time."""

    def form(code: Code, dtype: np.dtype, *xs: Element) -> Element:
        one, function = scalar_type(dtype), "@" + name + "f" * (dtype == np.float32)
        if not xs[0].varies:
            return xs[0]._replace(text=code.call(one, function, *map(code.typed, xs)))
        kind, results = code.type_of(dtype, True), code.name("%results")
        code.entry.append(f"{results} = alloca {kind}")
        with code.loop(code.width) as lane:
            parts = (code.value(f"extractelement {code.typed(x)}, i64 {lane}") for x in xs)
            value = code.call(one, function, *(f"{one} {part}" for part in parts))
            address = code.value(f"getelementptr {one}, ptr {results}, i64 {lane}")
            code.do(f"store {one} {value}, ptr {address}")
        return xs[0]._replace(text=code.value(f"load {kind}, ptr {results}"))

    return form


def _negated(code: Code, dtype: np.dtype, x: Element) -> Element:
    return code.apply("sub", code.literal(0, dtype), x)


# For each operation and each kind of dtype: an instruction, an @intrinsic, or a function.
INSTRUCTIONS: dict[str, dict[str, str | Form]] = {
    "add": {"f": "fadd", "iu": "add", "b": "or"},
    "sub": {"f": "fsub", "iu": "sub"},
    "mul": {"f": "fmul", "iu": "mul", "b": "and"},
    "div": {"f": "fdiv", "i": _division("sdiv"), "u": _division("udiv")},
    "rem": {"f": _from_library("fmod"), "i": _division("srem"), "u": _division("urem")},
    "neg": {"f": "fneg", "iu": _negated},
    "abs": {"f": "@llvm.fabs", "i": lambda c, t, x: c.apply("max", x, _negated(c, t, x))},
    "max": {"f": "@llvm.maximum", "i": "@llvm.smax", "u": "@llvm.umax", "b": "or"},
    "min": {"f": "@llvm.minimum", "i": "@llvm.smin", "u": "@llvm.umin", "b": "and"},
    "fma": {"f": "@llvm.fma"},
    "fms": {"f": lambda c, t, x, y, z: c.apply("fma", x, y, c.apply("neg", z))},
    "fnma": {"f": lambda c, t, x, y, z: c.apply("fma", c.apply("neg", x), y, z)},
    **{
        name: {"f": f"@llvm.{name}"}
        for name in ("sqrt", "floor", "ceil", "round", "rint", "copysign")
    },
    **{f"library_{name}": {"f": _from_library(name)} for name in ("sin", "cos")},
    "eq": {"f": "fcmp oeq", "iub": "icmp eq"},
    "ne": {"f": "fcmp une", "iub": "icmp ne"},
    **{n: {"f": f"fcmp o{n}", "i": f"icmp s{n}", "ub": f"icmp u{n}"} for n in COMPARISONS[2:]},
    **{name: {"iub": name} for name in ("and", "or", "xor")},
    "not": {"iub": lambda c, t, x: c.apply("xor", x, -1)},
    "shift_left": {"iu": _shift("shl")},
    "shift_right_logical": {"iu": _shift("lshr")},
    "shift_right_arithmetic": {"iu": _shift("ashr")},
    "select": {"fiub": _select},
    "convert": {"fiub": _convert},
    "bitcast": {"fiu": lambda c, t, x: c.cast("bitcast", x, t)},
}
