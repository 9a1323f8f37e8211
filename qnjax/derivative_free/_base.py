"""The interface of a method that needs values alone and runs its own loop."""

import abc
import dataclasses

from qnjax._problem import Problem, Solution
from qnjax.line_search import LineSearch


@dataclasses.dataclass(frozen=True, kw_only=True)
class ValueMethod(abc.ABC):
    @abc.abstractmethod
    def _solve(self, problem: Problem, line_search: LineSearch | None) -> Solution: ...

    def _check(self, line_search: LineSearch | None, has_bounds: bool) -> None:
        """Raise a ValueError, with the reason, for a combination that cannot work."""
        if line_search is not None:
            raise ValueError(
                f"line_search is given, but {type(self).__name__} has a search of its own: leave "
                "line_search out, or use a gradient method with jac='3-point'."
            )

    def _is_dense(self) -> bool:
        return True
