"""Check that the model's value at one x does not depend on the others, if a fit relies on it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from qnjax._core.checks import is_traced
from qnjax._fitting.lanes import run_compiled
from qnjax._fitting.model import called_on_host
from qnjax._fitting.parameters import Parameters
from qnjax._fitting.predictors import is_table, plain_predictors
from qnjax._fitting.stacks import Stack
from qnjax._objective.black_box import BlackBox

# The start is moved by 1%, so that no zero in it switches a term of the model off.
_NUDGE = 0.01


def check_pointwise(stack: Stack, in_numpy: bool) -> None:
    """For padded curves, and for errors in x. What is traced cannot be checked."""
    given, start = stack.arguments, stack.start_of_a_lane
    x, lengths = given["x"], given.get("lengths")
    is_padded = lengths is not None and lengths.min() < lengths.max()
    if not (is_padded or given["x_sigma"] is not None) or not is_table(x) or is_traced((x, start)):
        return
    values_at, x = _model_of(stack, in_numpy), np.asarray(plain_predictors("x", x))
    if lengths is not None:
        shortest = np.where(lengths > 1, lengths, lengths.max()).argmin()
        x, length = x[shortest], lengths[shortest]
        if is_padded and _differ(values_at(x[..., :length]), values_at(x), slice(length)):
            raise _refusal("The curves in y have unequal lengths, so they are padded")
    if given["x_sigma"] is not None and x.ndim:
        moved = np.concatenate([x[..., :-1], x[..., :1]], axis=-1)
        if _differ(values_at(moved), values_at(x), slice(-1)):
            raise _refusal("With x_sigma, each x moves by itself")


def _model_of(stack: Stack, in_numpy: bool) -> Callable[[Any], Any]:
    parameters = Parameters.of(stack.start_of_a_lane, None, stack.arguments["fixed"])
    x0, model, held = parameters.start.x0, stack.arguments["model"], parameters.held
    near = parameters.variables.as_dict(x0 + _NUDGE * (abs(x0) + (x0 == 0).astype(x0.dtype)))
    if in_numpy or isinstance(model, BlackBox):
        function = getattr(model, "python_fun", model)
        return lambda x: called_on_host(lambda: function(x.copy(), **near, **held))
    return lambda x: run_compiled(lambda near: model(x, **near, **held), near)


def _differ(first: Any, second: Any, points: slice) -> bool:
    if is_traced((first, second)) or np.ndim(first) == 0:
        return False
    first, second = (np.asarray(values)[..., points] for values in (first, second))
    tolerance = float(jnp.finfo(np.result_type(first, np.float32)).eps) ** 0.5
    size = np.max(abs(first), initial=0, where=np.isfinite(first))
    return not np.allclose(first, second, 0, tolerance * size, equal_nan=True)


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"{reason}, but the model's value at one x depends on the other x, as with x.mean() or a "
        "convolution: compute such a quantity beforehand, and pass it as a fixed parameter."
    )
