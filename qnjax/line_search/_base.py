"""The interface of a line search: a scalar state machine that never calls the objective."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

from jax import Array


class Line(NamedTuple):
    """The objective along the search direction, φ(t) = f(x + td), at t = 0.

    Attributes:
        value: φ(0).
        slope: φ′(0), which is negative.
        guess: The step that the method suggests for the first trial, usually 1.
        noise: How far rounding alone may raise φ above φ(0).

    Examples:
        >>> line = qnjax.Line(value=1.0, slope=-2.0, guess=1.0, noise=0.0)
        >>> line.value + 0.25 * line.slope
        0.5
    """

    value: Array
    slope: Array
    guess: Array
    noise: Array


class Trial(NamedTuple):
    """One evaluation along the line.

    Attributes:
        step: t.
        value: φ(t), or +inf where the objective or its gradient is not finite.
        slope: φ′(t). NaN where `value` is inf, and for a search that does not use slopes.
        number: 1 for the first trial on this line, 2 for the second, and so on.

    Examples:
        >>> qnjax.Trial(step=0.5, value=0.25, slope=-1.0, number=1).value
        0.25
    """

    step: Array
    value: Array
    slope: Array
    number: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineSearch(abc.ABC):
    """Base of all line searches. Write `accepts` and `retry`, and `start` if there is a state.

    The loop ends a search that takes too many trials or whose step no longer moves x, and then
    goes to the lowest point that the search has seen.

    Attributes:
        uses_slope: Set it to False, and a rejected trial costs no gradient.

    Examples:
        >>> class Halving(qnjax.LineSearch):
        ...     uses_slope = False
        ...     def accepts(self, state, line, trial):
        ...         return trial.value <= line.value + 1e-4 * trial.step * line.slope
        ...     def retry(self, state, line, trial):
        ...         return state, trial.step / 2
        >>> bool(qnjax.minimize(lambda x: (x - 3) ** 2, 1.0, line_search=Halving()).success)
        True
    """

    uses_slope: ClassVar[bool] = True

    def start(self, line: Line) -> tuple[Any, Array]:
        """Return the state (any pytree of arrays) and the first step to try."""
        return (), line.guess

    @abc.abstractmethod
    def accepts(self, state: Any, line: Line, trial: Trial) -> Array:
        """Whether the search ends at this trial."""

    @abc.abstractmethod
    def retry(self, state: Any, line: Line, trial: Trial) -> tuple[Any, Array]:
        """After a rejected trial, return the new state and the next step, or NaN to give up."""
