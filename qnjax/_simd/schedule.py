"""Gather the steps of a block into loops, and find where each array is read for the last time."""

from typing import NamedTuple

from qnjax._simd.ir import LaneStep, Shape, StepBlock, Variable, View
from qnjax._simd.passes import free_reads

# Variables, each with whether only the element at the reader's own index is read.
Reads = dict[Variable, bool]
# A step looks this far ahead for others to share its loop, which keeps the search linear.
_LOOKAHEAD = 200


class Task(NamedTuple):
    """One step, or several that share a loop."""

    steps: list[LaneStep]
    ends: list[Variable]  # those that nothing reads afterwards


def reads_of(views: list[View]) -> Reads:
    """The stored variables behind these views."""
    found: Reads = {}
    for view in views:
        variable = view.variable
        if variable.is_inlined and variable.step:
            pairs = reads_of(list(dict.fromkeys(variable.step.inputs)))
        else:
            pairs = {variable: view.is_whole}
        for source, is_aligned in pairs.items():
            found[source] = is_aligned and found.get(source, True)
    return found


def loop_of(step: LaneStep) -> Shape:
    """The shape that it loops over, or () if it shares no loop."""
    return step.inputs[0].shape if step.is_elementwise or step.operation == "reduce" else ()


def tasks_of(block: StepBlock) -> list[Task]:
    steps = [step for step in block.steps if not step.outputs[0].is_inlined]
    reads = {step: reads_of([*step.inputs, *free_reads(step)]) for step in steps}
    groups, pending = [], [[step] for step in reversed(steps)]
    settled: set[LaneStep] = set()
    while pending:
        group = pending.pop()
        if group[0] in settled or not loop_of(group[0]):
            groups.append(group)
        else:
            settled.add(group[0])
            _gather(group, pending, reads, settled)

    seen, tasks = set(reads_of(block.results)), []
    for group in reversed(groups):
        touched = (variable for step in group for variable in (*reads[step], *step.outputs))
        ends = [variable for variable in dict.fromkeys(touched) if variable not in seen]
        seen.update(ends)
        tasks.append(Task(group, ends))
    return tasks[::-1]


def _gather(
    group: list[LaneStep],
    pending: list[list[LaneStep]],
    reads: dict[LaneStep, Reads],
    settled: set[LaneStep],
) -> None:
    """Move into `group` the later steps that can share its loop, and put it back after their needs.

    `pending` is a stack. A step can share the loop if it needs no result of it, or only the element
    that the loop has just computed.
    """
    space, others = loop_of(group[0]), list[list[LaneStep]]()
    in_loop, after_loop = set[Variable](), set[Variable]()
    (in_loop if group[0].is_elementwise else after_loop).update(group[0].outputs)
    while pending and len(others) < _LOOKAHEAD:
        if (step := pending[-1][0]).blocks or step in settled:
            break
        pending.pop()
        sources = reads[step]
        must_wait = not after_loop.isdisjoint(sources)
        shared = [sources[variable] for variable in in_loop.intersection(sources)]
        if loop_of(step) == space and not must_wait and all(shared):
            group.append(step)
            (in_loop if step.is_elementwise else after_loop).update(step.outputs)
        else:
            others.append([step])
            if must_wait or shared:
                after_loop.update(step.outputs)
    needed, before = {variable for step in group for variable in reads[step]}, []
    for (step,) in reversed(others):
        if needed.isdisjoint(step.outputs):
            pending.append([step])
        else:
            before.append([step])
            needed.update(reads[step])
    pending += [group, *before]
