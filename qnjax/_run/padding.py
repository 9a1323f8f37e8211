"""Give problems of up to 512 variables the same few shapes, so that they share a compiled step.

An added variable is fixed at zero by equal bounds. An added constraint is zero, with infinite
limits.
"""

from typing import Any

import numpy as np

from qnjax._core.problem import Box, Solution, StepProblem, is_ours

# The stopping rule changes above 32 variables, so no width may straddle that. Above 64, each width
# is at most 1.5 times the last, since a step costs up to its cube.
_WIDTHS = (12, 32, 64, 96, 128, 192, 256, 384, 512)


def can_pad(problem: StepProblem) -> bool:
    is_matrix = problem.hess_inv0 is None or isinstance(problem.hess_inv0, np.ndarray)
    is_indifferent = is_ours(problem.method) and problem.method._allows_padding()
    is_plain = is_matrix and len(problem.layout.dtypes) == 1
    return problem.x0.size <= _WIDTHS[-1] and is_plain and is_indifferent


def padded_width(size: int) -> int:
    """Only constraints are padded beyond the `_WIDTHS`, to a power of two."""
    return next((width for width in _WIDTHS if width >= size), 2 ** (size - 1).bit_length())


def with_padding(problem: StepProblem) -> StepProblem:
    x0, H, sides = problem.x0, problem.hess_inv0, problem.sides
    width = padded_width(x0.size)
    box = problem.box or Box.unbounded(x0)
    if sides is not None:
        rows = padded_width(sides.lower.size)
        sides = Box(
            filled(sides.lower, rows, value=-np.inf), filled(sides.upper, rows, value=np.inf)
        )
    return problem.replace(
        x0=filled(x0, width),
        box=Box(*(filled(side, width) for side in box)),
        hess_inv0=None if H is None else filled(H, width, width),
        sides=sides,
    )


def without_padding(solution: Solution, problem: StepProblem) -> Solution:
    """Cut the solution back to the size of the `problem` before padding."""
    n, multipliers, H = problem.x0.size, solution.multipliers, solution.hess_inv
    if multipliers is not None and problem.sides is not None:
        multipliers = multipliers[: problem.sides.lower.size]
    return solution._replace(
        x=solution.x[:n],
        g=solution.g[:n],
        hess_inv=H[:n, :n] if isinstance(H, np.ndarray) else H._of_first(n),
        multipliers=multipliers,
    )


def filled(array: Any, *shape: int, value: float = 0) -> Any:
    wider = np.full(shape, value, array.dtype)
    wider[tuple(map(slice, array.shape))] = array
    return wider
