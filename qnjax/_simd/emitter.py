"""Turn the steps of one lane into code for a vector of lanes.

Lanes take different paths by a *mask*, which says which of them are active. A branch runs under the
mask of the lanes that take it, and is skipped if there are none. A loop runs until its mask is
empty. Arithmetic ignores the mask, so an inactive lane computes rubbish that nothing reads. Only
a write to an array that was made under a wider mask must spare those lanes.

That also saves copies. An array that a branch or a loop reads for the last time is *owned* by it,
and takes its result in place, so that whatever passes through unchanged costs nothing.
"""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qnjax._simd.instructions import Code, Element
from qnjax._simd.ir import COUNTER, INDEX, LaneStep, Shape, StepBlock, Subroutine, Variable, View
from qnjax._simd.loops import Nest, Total
from qnjax._simd.memory import Buffer, Index, Memory
from qnjax._simd.passes import free_reads
from qnjax._simd.schedule import Task, loop_of, reads_of, tasks_of

# A branch with no more steps than this, all on scalars, costs less than the test to skip it.
_CHEAP_BRANCH = 4

Mask = Element | None  # None is all lanes
Computed = dict[Variable, Element]  # the elements at the present index of a loop


@dataclasses.dataclass
class _Scope:
    mask: Mask
    owned: set[Variable]  # their buffers may be overwritten after their last read
    made: set[Buffer] = dataclasses.field(default_factory=set)  # and are released after it


class Emitter:
    def __init__(self, code: Code, memory: Memory) -> None:
        self.code, self.memory = code, memory
        self.places: dict[Variable, Buffer | Element] = {}
        self._tasks_of = functools.cache(tasks_of)
        self._mask: Mask = None

    @contextlib.contextmanager
    def block(self, block: StepBlock, mask: Mask, owned: set[Variable]) -> Iterator[None]:
        """Emit the steps. Their results can be read inside the context."""
        scope, outer_mask = _Scope(mask, set(owned)), self._mask
        self._mask = mask
        for task in self._tasks_of(block):
            first = task.steps[0]
            if loop_of(first):
                self._shared_loop(task, scope)
            elif first.is_elementwise:
                self.places[first.outputs[0]] = self._computed(first, Index(), {})
            else:
                emit = {
                    "assemble": self._assemble,
                    "put": self._put,
                    "cond": self._cond,
                    "while": self._while,
                }
                emit[first.operation](first, scope, scope.owned.intersection(task.ends))
            scope.owned.update(output for step in task.steps for output in step.outputs)
            # In a fixed order, so that each process emits the same code and JAX's cache finds it.
            for variable in [each for each in task.ends if each in scope.owned]:
                if isinstance(buffer := self.places.get(variable), Buffer) and buffer in scope.made:
                    scope.made.remove(buffer)
                    self.memory.release(buffer)
        yield
        for buffer in sorted(scope.made, key=lambda buffer: buffer.start):
            self.memory.release(buffer)
        self._mask = outer_mask

    def buffer_of(self, variable: Variable) -> Buffer:
        if variable not in self.places and variable.constant is not None:
            self.places[variable] = self.memory.constant(variable.constant)
        buffer = self.places[variable]
        assert isinstance(buffer, Buffer)
        return buffer

    def _new(self, variable: Variable, scope: _Scope) -> Buffer:
        buffer = self.places[variable] = self.memory.allocate(variable, scope.mask)
        scope.made.add(buffer)
        return buffer

    def element(self, view: View, index: Index, computed: Computed) -> Element:
        variable = view.variable
        if variable in computed and view.is_whole:
            return computed[variable]
        if variable.is_inlined and variable.step:
            computed[variable] = self._computed(variable.step, index, computed)
            return computed[variable]
        if variable is COUNTER:
            return self._offset(view, index)
        if variable.constant is not None and not variable.shape:
            return self.code.literal(variable.constant, variable.dtype)
        if isinstance(place := self.places.get(variable), Element):
            return place
        return self.memory.read(self.buffer_of(variable), view, index)

    def _offset(self, view: View, index: Index) -> Element:
        code, (fixed, counters) = self.code, index.in_view(view)
        total = code.literal(fixed, INDEX)
        for counter, stride in counters:
            count = code.cast("trunc", Element(counter, np.dtype(np.int64), False), INDEX)
            total = code.apply("add", total, code.apply("mul", count, stride))
        return total

    def _computed(self, step: LaneStep, index: Index, computed: Computed) -> Element:
        if step.operation == "take":
            offsets, table = step.inputs
            offset = self.element(offsets, index, computed)
            return self.memory.take(
                self.buffer_of(table.variable), table.offset, step.detail, offset
            )
        operands = [self.element(view, index, computed) for view in step.inputs]
        if step.operation == "call":
            return self._call(step.detail, operands)
        return self.code.apply(step.operation, *operands, dtype=step.outputs[0].dtype)

    def _call(self, function: Subroutine, operands: list[Element]) -> Element:
        """A function exists only for vectors, so a scalar borrows all lanes."""
        code, varies = self.code, any(x.varies for x in operands)
        self.places.update(zip(function.parameters, map(code.spread, operands), strict=True))
        with self.block(function.body, self._mask if varies else None, set()):
            x = code.spread(self.element(function.body.results[0], Index(), {}))
        return (
            x
            if varies
            else Element(code.value(f"extractelement {code.typed(x)}, i32 0"), x.dtype, False)
        )

    def _each(self, shape: Shape, body: Callable[[Index], None]) -> None:
        Nest.over(shape).run(self.code, body)

    def _shared_loop(self, task: Task, scope: _Scope) -> None:
        nest, outputs = (
            Nest.over(loop_of(task.steps[0]), task.steps),
            [s.outputs[0] for s in task.steps],
        )
        stored = {v: self._new(v, scope) for v in outputs if v.shape and v not in task.ends}
        totals = {
            output: Total(self.memory, step, nest, stored.get(output))
            for step, output in zip(task.steps, outputs, strict=True)
            if not step.is_elementwise
        }

        def body(index: Index) -> None:
            computed: Computed = {}
            for step, output in zip(task.steps, outputs, strict=True):
                if output in totals:
                    totals[output].add(
                        index, *(self.element(x, index, computed) for x in _factors(step))
                    )
                    continue
                computed[output] = self._computed(step, index, computed)
                if output in stored:
                    self.memory.write(stored[output], View.of(output), index, computed[output])

        nest.run(self.code, body, list(totals.values()))
        self.places.update((v, total.result) for v, total in totals.items() if total.result)

    def copy(self, source: View, buffer: Buffer, target: View) -> None:
        def body(index: Index) -> None:
            self.memory.write(buffer, target, index, self.element(source, index, {}))

        self._each(source.shape, body)

    def _assemble(self, step: LaneStep, scope: _Scope, _: set[Variable]) -> None:
        buffer = self._new(step.outputs[0], scope)
        for source, target in zip(step.inputs, step.detail, strict=True):
            self.copy(source, buffer, target)

    def _may_take(self, source: Variable, output: Variable, scope: _Scope) -> bool:
        """Whether the buffer of an owned `source` can become that of `output`."""
        buffer = self.places.get(source)
        kinds = ((v.shape, v.dtype, v.varies) for v in (source, output))
        is_alike = isinstance(buffer, Buffer) and len(set(kinds)) == 1
        return is_alike and (output.varies or buffer.mask is scope.mask)  # type: ignore[union-attr]

    def _take(self, source: Variable, output: Variable, scope: _Scope) -> None:
        self.places[output] = self.places[source]
        scope.owned.remove(source)

    def _start_from(
        self, first: View, output: Variable, scope: _Scope, free: set[Variable]
    ) -> None:
        """Give `output` a buffer that holds `first`, by taking that over if it is `free`."""
        source = first.variable
        if first.is_whole and source in free and self._may_take(source, output, scope):
            free.remove(source)
            self._take(source, output, scope)
        else:
            self.copy(first, self._new(output, scope), View.of(output))

    def _put(self, step: LaneStep, scope: _Scope, dying: set[Variable]) -> None:
        (array, offsets, updates), (output,) = step.inputs, step.outputs
        self._start_from(array, output, scope, dying.difference(reads_of([offsets, updates])))
        buffer = self.buffer_of(output)

        def body(index: Index) -> None:
            offset, x = (self.element(view, index, {}) for view in (offsets, updates))
            if step.detail is not None:
                x = self.code.apply(
                    step.detail, self.memory.take(buffer, 0, buffer.size, offset), x
                )
            self.memory.put(buffer, offset, x, scope.mask)

        self._each(offsets.shape, body)

    def _while(self, step: LaneStep, scope: _Scope, dying: set[Variable]) -> None:
        code, (test, body) = self.code, step.blocks
        free = dying.difference(reads_of(list(free_reads(step))))
        for first, output in zip(step.inputs, step.outputs, strict=True):
            self._start_from(first, output, scope, free)
        head, repeat, end = map(code.name, ("test", "repeat", "end"))
        code.do(f"br label %{head}")
        code.begin(head)
        # A lane that has left keeps its values, and so fails the test again.
        with self.block(test, scope.mask, set()):
            goes_on = self.element(test.results[0], Index(), {})
        mask = self._narrowed(scope.mask, goes_on)
        flag = mask if goes_on.varies and mask else goes_on
        code.do(f"br i1 {code.in_any_lane(flag)}, label %{repeat}, label %{end}")
        code.begin(repeat)
        with self.block(body, mask, set(step.outputs)):
            self._assign(step.outputs, body.results, [mask] * len(step.outputs))
        code.do(f"br label %{head}")
        code.begin(end)

    def _narrowed(self, mask: Mask, flag: Element) -> Mask:
        if not flag.varies:
            return mask
        # A new object, since masks are told apart by identity.
        return Element(*flag) if mask is None else self.code.apply("and", mask, flag)

    def _cond(self, step: LaneStep, scope: _Scope, dying: set[Variable]) -> None:
        code, index, fresh = self.code, self.element(step.inputs[0], Index(), {}), set()
        owned = set(dying)
        for k, output in enumerate(step.outputs):
            sources = (source for block in step.blocks for source in _origins(block.results[k]))
            able = (s for s in sources if s in dying and self._may_take(s, output, scope))
            if (source := next(able, None)) is None:
                fresh.add(output)
                self._new(output, scope)
            else:
                dying.remove(source)
                self._take(source, output, scope)
        last, is_first = len(step.blocks) - 1, True
        for number, block in sorted(enumerate(step.blocks), key=lambda pair: len(pair[1].steps)):
            # An index that is out of range takes the last block.
            is_taken = code.apply("eq" if number < last else "ge", index.as_unsigned(), number)
            mask = self._narrowed(scope.mask, is_taken)
            is_cheap = len(block.steps) <= _CHEAP_BRANCH and all(map(_is_plain_scalar, block.steps))
            flag = mask if index.varies and mask else is_taken
            is_rare = step.detail and number > 0
            test = (
                contextlib.nullcontext() if is_cheap and index.varies else code.when(flag, is_rare)
            )
            with test, self.block(block, mask, owned):
                # A new array holds nothing yet that other lanes would need.
                masks = [None if is_first and v in fresh else mask for v in step.outputs]
                self._assign(step.outputs, block.results, masks)
            is_first = False

    def _assign(self, outputs: list[Variable], results: list[View], masks: list[Mask]) -> None:
        """Write all results at once, although one may read the buffer that another goes to."""
        moves = [
            (result, self.buffer_of(output), mask)
            for output, result, mask in zip(outputs, results, masks, strict=True)
            if not (result.is_whole and self.places.get(result.variable) is self.places[output])
        ]
        scalars = [(self.element(x, Index(), {}), to, mask) for x, to, mask in moves if not x.shape]
        written = {buffer for x, buffer, _ in moves if x.shape}
        by_shape: dict[Shape, list[tuple[View, Buffer, Mask]]] = collections.defaultdict(list)
        shapes, spare = {buffer: x.shape for x, buffer, _ in moves}, _Scope(None, set())
        for x, buffer, mask in (move for move in moves if move[0].shape):
            clashes = (
                (place := self.places.get(source)) in written
                and not (is_aligned and shapes[place] == x.shape)
                for source, is_aligned in reads_of([x]).items()
            )
            if any(clashes):
                aside = Variable(x.shape, x.dtype, varies=buffer.varies)
                self.copy(x, self._new(aside, spare), View.of(aside))
                x = View.of(aside)
            by_shape[x.shape].append((x, buffer, mask))
        for shape, group in by_shape.items():
            self._each(shape, functools.partial(self._write_together, group))
        for value, buffer, mask in scalars:
            self.memory.write(buffer, View.of(COUNTER, ()), Index(), value, mask)
        for buffer in sorted(spare.made, key=lambda buffer: buffer.start):
            self.memory.release(buffer)

    def _write_together(self, moves: Sequence[tuple[View, Buffer, Mask]], index: Index) -> None:
        values = [self.element(x, index, {}) for x, _, _ in moves]
        for value, (x, buffer, mask) in zip(values, moves, strict=True):
            self.memory.write(buffer, View.of(COUNTER, x.shape), index, value, mask)


def _factors(reduction: LaneStep) -> list[View]:
    """Its terms, or their two factors if it is a sum that can take each product unrounded."""
    (terms,) = reduction.inputs
    is_sum, made = reduction.detail[0] == "add" and terms.dtype.kind == "f", terms.variable.step
    return (
        made.inputs
        if is_sum and made and terms.variable.is_inlined and made.operation == "mul"
        else [terms]
    )


def _is_plain_scalar(step: LaneStep) -> bool:
    is_quick = (
        step.operation not in ("call", "div", "sqrt", "rem") and "library" not in step.operation
    )
    return step.is_elementwise and is_quick and not step.outputs[0].shape


def _origins(view: View) -> Iterator[Variable]:
    """The variables that a result may be an update of, the most direct first."""
    pending, seen = collections.deque([view]), set[Variable]()
    while pending and len(seen) < 20:
        view = pending.popleft()
        if not view.is_whole or (variable := view.variable) in seen:
            continue
        seen.add(variable)
        yield variable
        if (step := variable.step) is None:
            continue
        k = step.outputs.index(variable)
        if step.operation == "cond":
            pending += (block.results[k] for block in step.blocks)
        elif step.operation in ("while", "put"):
            pending.append(step.inputs[k])
        elif step.is_elementwise:
            pending += step.inputs
