"""Simplify a program, and find out which of its variables differ between lanes."""

from collections import Counter
from collections.abc import Iterator

from qnjax._simd.ir import LaneStep, StepBlock, Variable, View

# A scalar is worth keeping across the trips of a loop only if it takes this much to compute.
_COSTLY = ("call", "div", "sqrt", "reduce", "while")
# The emitter recurses through inlined variables, so a chain of them is cut at this length.
_LONGEST_CHAIN = 40


def simplify(body: StepBlock, may_contract: bool = True) -> None:
    _drop_unused(body)
    _hoist_invariants(body)
    if may_contract:
        _contract(body)
        _drop_unused(body)
    while _spread_variation(body):
        pass
    _inline_single_reads(body)


def _drop_unused(body: StepBlock) -> None:
    used: set[Variable] = set()
    pending = list(body.results)
    while pending:
        variable = pending.pop().variable
        if variable not in used and (step := variable.step) is not None:
            used.add(variable)
            pending += _needed_for(variable, step)
    for block in body.walk():
        block.steps = [step for step in block.steps if not used.isdisjoint(step.outputs)]
        for step in (step for step in block.steps if step.blocks):
            kept = [k for k, output in enumerate(step.outputs) if output in used]
            step.outputs = [step.outputs[k] for k in kept]
            if step.operation == "while":
                step.inputs = [step.inputs[k] for k in kept]
            for inner in step.blocks[step.operation == "while" :]:
                inner.results = [inner.results[k] for k in kept]


def _needed_for(output: Variable, step: LaneStep) -> list[View]:
    """What its value depends on."""
    if not step.blocks:
        return step.inputs
    k = step.outputs.index(output)
    if step.operation == "cond":
        return [*step.inputs, *(block.results[k] for block in step.blocks)]
    return [step.inputs[k], *step.blocks[0].results, step.blocks[1].results[k]]


def free_reads(step: LaneStep) -> Iterator[View]:
    """The views that its blocks have of variables from outside it."""
    blocks = [inner for block in step.blocks for inner in block.walk()]
    own = {output for block in blocks for each in block.steps for output in each.outputs}
    own.update(step.outputs)
    for block in blocks:
        for views in (block.results, *(each.inputs for each in block.steps)):
            yield from (view for view in views if view.variable not in own)


def _hoist_invariants(block: StepBlock) -> None:
    """Move out of each loop what is the same at every trip. No step can fail, so that is safe."""
    steps = []
    for step in block.steps:
        for inner in step.blocks:
            _hoist_invariants(inner)
        if step.operation == "while":
            steps += _take_invariants(step.blocks[1], set(step.outputs))
        steps.append(step)
    block.steps = steps


def _take_invariants(body: StepBlock, changing: set[Variable]) -> list[LaneStep]:
    invariant = []
    for step in body.steps:
        may_move = step.operation != "cond" and _is_sure_to_end(step)
        reads = [*step.inputs, *free_reads(step)] if may_move else []
        if may_move and changing.isdisjoint(view.variable for view in reads):
            invariant.append((step, reads))
        else:
            changing.update(step.outputs)
    moved: dict[LaneStep, None] = {}
    needed: set[Variable] = set()
    for step, reads in reversed(invariant):
        pays = step.operation in _COSTLY or step.outputs[0].shape
        if pays or not needed.isdisjoint(step.outputs):
            moved[step] = None
            needed.update(view.variable for view in reads)
    body.steps = [step for step in body.steps if step not in moved]
    return list(reversed(moved))


def _is_sure_to_end(step: LaneStep) -> bool:
    inner = (each for block in step.blocks for each in block.steps)
    return (step.operation != "while" or step.detail) and all(map(_is_sure_to_end, inner))


def _sole_reads(body: StepBlock) -> set[Variable]:
    """The variables that one step or result reads, whole, in the block that makes them."""
    counts: Counter[Variable] = Counter()
    local: set[Variable] = set()
    for block in body.walk():
        made = {output for step in block.steps for output in step.outputs}
        reads = [*block.results, *(view for step in block.steps for view in set(step.inputs))]
        counts.update(view.variable for view in reads)
        local.update(view.variable for view in reads if view.variable in made and view.is_whole)
    return {variable for variable in local if counts[variable] == 1}


def _contract(body: StepBlock) -> None:
    """Fuse a product into the sum that reads it. LLVM would choose differently for each width."""
    sole = _sole_reads(body)
    for step in (step for block in body.walk() for step in block.steps):
        if step.operation not in ("add", "sub") or step.outputs[0].dtype.kind != "f":
            continue
        for side, view in enumerate(step.inputs):
            made, other = view.variable.step, step.inputs[1 - side]
            if view.variable in sole and made and made.operation == "mul" and other != view:
                names = ("fma", "fma") if step.operation == "add" else ("fms", "fnma")
                step.operation, step.inputs = names[side], [*made.inputs, other]
                break


def _spread_variation(block: StepBlock) -> bool:
    """Mark what depends on a variable that varies. Return whether anything has changed."""
    has_changed = False
    for step in block.steps:
        for inner in step.blocks:
            has_changed |= _spread_variation(inner)
        for output in step.outputs:
            if not output.varies and any(v.variable.varies for v in _needed_for(output, step)):
                output.varies = has_changed = True
    return has_changed


def _inline_single_reads(body: StepBlock) -> None:
    sole = _sole_reads(body)
    lengths: dict[Variable, int] = {}
    for step in (step for block in body.walk() for step in block.steps if step.is_elementwise):
        (output,) = step.outputs
        length = 1 + max(lengths.get(view.variable, 0) for view in step.inputs)
        if output.shape and output in sole and length < _LONGEST_CHAIN:
            output.is_inlined, lengths[output] = True, length
