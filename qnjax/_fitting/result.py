"""`Fit`."""

import contextlib
import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._api.numpy_calls import in_jax_or_numpy
from qnjax._batched.batched import batched
from qnjax._core.checks import check_number, is_traced, positive_integer, unknown_name
from qnjax._core.float32 import refusing_ruin
from qnjax._core.host_arrays import as_numpy, in_float64, is_narrow
from qnjax._core.result import message_of
from qnjax._core.status import Status
from qnjax._fitting import propagation, regions
from qnjax._fitting.call import Call
from qnjax._fitting.estimate import Estimate, as_stored, from_stored, joint_correlation
from qnjax._fitting.lanes import SharedCurves, over_lanes, run_compiled
from qnjax._fitting.parameters import Names
from qnjax._fitting.predictors import in_precision_of, like_fitted
from qnjax._fitting.problems import Curve, Likelihood, check_model, parameters_of
from qnjax._fitting.profile import Intervals
from qnjax._fitting.ragged import is_list_of_arrays
from qnjax._fitting.report import Report, report_of_global, report_of_many, report_of_one
from qnjax._objective.black_box import BlackBox
from qnjax._xla.eager import is_untransformed, running_from_python
from qnjax._xla.interrupts import with_own_errors
from qnjax._xla.namespace import namespace

_FORMAT = 3
# A batch's errors are propagated for 256 fits at a time, since each needs a whole Jacobian.
_LANES_AT_ONCE = 256


class Origin(NamedTuple):
    """The part of a `Fit` that is the same for all fits of a batch."""

    names: Names
    call: Call | None  # None if it could not be pickled
    differenced: bool
    shared: tuple[str, ...] = ()  # the names that a global fit has one value for


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The outcome of `fit` and `fit_likelihood`: a pytree. Print it for a table.

    Outside JAX's transformations its arrays are NumPy's. In a batch every field has the batch's
    axes in front, and `fit[i, j]` is the fit of one curve. A fit that has failed has NaN for its
    errors, statistics and values, except that a single fit outside `jit` keeps its best values.

    In a global fit, a shared parameter has one value and the others one for each curve. Its status
    and statistics are those of the whole, and `fit[i]` has the χ² of one curve.

    A fit keeps its own copy of the data, and calls the model with the variables that it had. If an
    object that the model reads has been changed in place, the methods that need it raise an error.

    Examples:
        >>> fit = qnjax.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1.1, 2.9, 5.2], {"a": 0, "b": 1})
        >>> print(fit.names, f"{fit.values['b']:.2f} ± {fit.errors['b']:.2f}")
        ('a', 'b') 2.05 ± 0.14
    """

    _origin: Origin
    _estimate: Estimate  # of each curve
    _whole: Estimate | None  # of a global fit, unless this is a part of one
    _arrays: list[Any]  # the arguments that are traced or differ within a batch; see `Call`

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, in the order of `start`."""
        return self._origin.names.names

    @property
    def values(self) -> dict[str, Any]:
        """The best parameters, by name."""
        return self._by_name(lambda fit: _copy(fit.values))

    @property
    def errors(self) -> dict[str, Any]:
        """Standard errors: 0 if fixed, and inf if the data do not determine one."""
        return self._by_name(lambda fit: _copy(fit.errors))

    @property
    def at_bound(self) -> dict[str, Any]:
        """Whether each parameter is on a bound. Its error is computed as if it were not."""
        return self._by_name(lambda fit: fit.side != 0)

    @property
    def correlation(self) -> Any:
        """A matrix in the order of `names`, with a row for each entry of an array.

        For a global fit it has a row for each curve's own values, and is formed only now.
        """
        if self._whole is None:
            return _copy(self._estimate.correlation)
        return joint_correlation(
            self._origin.names, self._origin.shared, self._estimate, self._whole
        )

    @property
    def covariance(self) -> Any:
        """Laid out as `correlation`. Outside `jit` it is float64, in which no square underflows."""
        errors: Any = self._estimate.errors
        correlation = self.correlation
        if self._whole is not None:
            rows = [each.reshape(*self.status.shape, -1) for each in self.errors.values()]
            errors = namespace(rows).concatenate(rows, axis=-1)
        if not is_traced(errors):
            errors, correlation = (
                np.asarray(errors, np.float64),
                np.asarray(correlation, np.float64),
            )
        xp, rows, columns = namespace(errors), errors[..., :, None], errors[..., None, :]
        with np.errstate(invalid="ignore"):
            return xp.where(
                xp.isinf(rows) | xp.isinf(columns), np.inf, correlation * rows * columns
            )

    @property
    def success(self) -> Any:
        """Whether `status` is `Status.SUCCESS`."""
        return self.status == Status.SUCCESS.value

    @property
    def status(self) -> Any:
        """A `Status`, as an integer."""
        return _copy(self._overall.status)

    @property
    def message(self) -> str:
        """Why the run ended, with a remedy. For a batch, one line for each status in it."""
        dtype = self._estimate.values.dtype
        return message_of(self.status, self.degenerate, self._origin.differenced, dtype)

    @property
    def degenerate(self) -> Any:
        """Whether the data leave some combination of the parameters undetermined."""
        return _copy(self._overall.degenerate)

    @property
    def nfev(self) -> Any:
        """The evaluations of the model that the minimisation took."""
        return _copy(self._overall.nfev)

    @property
    def chi2(self) -> Any:
        """Σ(residual/σ)², with σ = 1 if none was given; the deviance for counts; else NaN."""
        return _copy(self._overall.chi2)

    @property
    def dof(self) -> Any:
        """The degrees of freedom: points used, less parameters determined. NaN for a likelihood."""
        return _copy(self._overall.dof)

    @property
    def p_value(self) -> Any:
        """The chance of a larger χ². NaN if σ was estimated, or if the loss is a robust one."""
        chi2, dof = self._overall.testable_chi2, self._overall.testable_dof
        if is_traced((chi2, dof)):
            return jax.scipy.special.gammaincc(dof / 2, chi2 / 2)
        from scipy.special import chdtrc  # slow to import

        return chdtrc(np.asarray(dof), np.asarray(chi2))

    @property
    def aic(self) -> Any:
        """2k − 2·ln L, for k parameters that are not fixed. An estimated σ is not counted."""
        return _copy(self._overall.aic)

    @property
    def bic(self) -> Any:
        """k·ln m − 2·ln L, for m points. NaN for a likelihood, whose m is not known."""
        return _copy(self._overall.bic)

    def predict(self, x: Any) -> tuple[Any, Any]:
        """The fitted curve at `x`, and its standard error to first order.

        Dates and durations may have any unit: they are converted to that of the fit's own x.
        For curves that were given as lists, `x` may be a list too, with an array for each.
        """
        given = self._call.arguments(self._arrays)
        if "model" not in given:
            raise TypeError("A fit of a likelihood has no model to predict with: use propagate.")
        if given.get("lengths") is not None and self._shape and is_list_of_arrays(x):
            if (len(x),) != self._shape:
                raise ValueError(f"x is a list of {len(x)} arrays: give one for each curve.")
            curves, errors = zip(*(self[k].predict(own) for k, own in enumerate(x)), strict=True)
            return list(curves), list(errors)
        self._check_model()
        model, dtype = given["model"], self._estimate.values.dtype
        is_python = isinstance(model, BlackBox) or self._call.in_numpy
        model = model.python_fun if isinstance(model, BlackBox) else model
        with self._precision():
            x = like_fitted(x, given.get("like_x", given["x"]), given.get("zone"))
            x = in_precision_of(dtype if is_untransformed() else None, is_python, x)

        def curve(parameters: dict[str, Any]) -> Any:
            with refusing_ruin(x=x):
                values = (np if is_python else jnp).asarray(model(x, **parameters))
            # A model that is a constant need not repeat its value for each point.
            return values if values.ndim else namespace(values).broadcast_to(values, np.shape(x))

        return self._by_differences(curve) if is_python else self.propagate(curve)

    def propagate(self, function: Callable[[dict[str, Any]], Any]) -> tuple[Any, Any]:
        """`function(values)`, a number or a pytree of arrays, and its error to first order.

        In a batch or a global fit, it is called with the values of each curve.
        """
        if not callable(function):
            raise TypeError(
                f"function is a {type(function).__name__}: pass a function of the dict of "
                "parameters, such as lambda p: p['a'] / p['b']."
            )

        def of_lane(fit: Fit) -> tuple[Any, Any]:
            return propagation.by_derivatives(function, fit._source.parameters, fit._estimate)

        def of_lanes(fits: Fit) -> tuple[Any, Any]:
            return jax.lax.map(of_lane, fits, batch_size=_LANES_AT_ONCE)

        def prepared(in_numpy: bool) -> Callable[[], tuple[Any, Any]]:
            if in_numpy:
                found = self._by_differences(function)
            elif self._shape:
                compiled = functools.partial(run_compiled, of_lanes)
                found = over_lanes(compiled, self._curves, self._shape)
            else:
                found = run_compiled(of_lane, self)
            return lambda: found

        with self._precision():
            return in_jax_or_numpy(prepared, is_numpy=False)

    def intervals(self, *names: str, level: float = 0.95) -> Intervals:
        """Profile-likelihood intervals of these parameters, or of all, as dicts by name.

        They are Minuit's MINOS intervals, whose default `level` is 0.6827. If σ was estimated they
        allow for its error, as Student's t does. `Intervals` explains an end that is not found.
        A global fit has them for its shared parameters. Sandwich errors give value ± z·error.
        """
        check_number("level", level, above=0, below=1)
        every, names = self._origin.names, names or self._origin.shared or self.names
        places, asked = every.places(*names), every.only(*names)
        found = self._for_each_lane(regions.intervals, places, level)
        return Intervals(*map(asked.as_dict, found))

    def contour(self, first: str, second: str, level: float = 0.95, points: int = 48) -> Any:
        """Points around the joint confidence region of two parameters, profiled over the rest.

        They form an array of shape (`points`, 2), in order, closer together where it bends. Where
        the region meets a bound they follow it. A point that is not found is NaN, or inf if the
        region is unbounded there. An entry of an array is named as in the printed table, such as
        "heights[1]".
        """
        check_number("level", level, above=0, below=1)
        labels, is_fixed = self._origin.names.labels, self._estimate.is_fixed
        for name in (first, second):
            if name not in labels:
                raise unknown_name("parameter", name, labels)
        pair = np.array([labels.index(first), labels.index(second)])
        is_held = not is_traced(is_fixed) and np.asarray(is_fixed)[..., pair].any()
        if first == second or is_held:
            raise ValueError(
                f"{first!r} and {second!r} have no contour: name two different parameters, of "
                "which neither is fixed."
            )
        return self._for_each_lane(regions.contour, pair, level, positive_integer("points", points))

    def __getitem__(self, index: Any) -> "Fit":
        """One fit of a batch, or a smaller batch."""
        if not self._shape:
            raise TypeError("This fit is no batch: for a parameter, write fit.values[name].")
        # Under `vmap` there are many global fits, and the index chooses among them.
        fit, shape = (self, self.status.shape) if self.status.shape else (self._curves, self._shape)
        if is_traced(index):
            return jax.tree.map(lambda rows: jnp.asarray(rows)[index], fit)
        # Index in NumPy, on the batch's axes alone: JAX would clip an index that is out of range.
        lanes = np.arange(np.prod(shape)).reshape(shape)[index]
        return jax.tree.map(lambda rows: rows[np.unravel_index(lanes, shape)], fit)

    def __repr__(self) -> str:
        report = self._report()
        return f"Fit(names={self.names})" if report is None else report.as_text()

    def _repr_html_(self) -> str | None:
        report = self._report()
        return report and report.as_html()

    def _report(self) -> Report | None:
        """None while the numbers are traced, or if `jax.tree.map` has replaced them."""
        if is_traced(self) or getattr(self.status, "dtype", None) != np.int32:
            return None
        estimate, labels = jax.tree.map(np.asarray, self._estimate), self._origin.names.labels
        if self._whole is not None and not self.status.shape:
            shared, whole = self._origin.names.places(*self._origin.shared), as_numpy(self._whole)
            given = labels, shared, self.message, float(self.p_value)
            return report_of_global(estimate, whole, *given)
        if self._shape:
            return report_of_many(estimate, labels, self._curves.message)
        return report_of_one(estimate, labels, self.message, float(self.p_value))

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.shape(self._estimate.status)

    @property
    def _overall(self) -> Estimate:
        return self._estimate if self._whole is None else self._whole

    @property
    def _curves(self) -> "Fit":
        """A global fit as a batch."""
        return dataclasses.replace(self, _whole=None)

    def _by_name(self, field: Callable[[Estimate], Any]) -> dict[str, Any]:
        names, own = self._origin.names, self._origin.names.as_dict(field(self._estimate))
        if self._whole is None:
            return own
        whole = names.as_dict(field(self._whole))
        return own | {name: whole[name] for name in self._origin.shared}

    @property
    def _call(self) -> Call:
        if self._origin.call is None:
            raise ValueError(
                "This fit was stored without its model, which pickle could not write or find "
                "again: define the model with `def` in a module that can be imported, or fit again."
            )
        return self._origin.call

    @property
    def _source(self) -> Curve | Likelihood:
        return self._call.source(self._arrays)

    @contextlib.contextmanager
    def _precision(self) -> Iterator[None]:
        """The precision in which the fit was made. Under a transformation, it is the caller's."""
        context: Any = contextlib.nullcontext()
        if is_untransformed() and self._estimate.values.dtype == np.float64:
            context = in_float64()
        elif is_untransformed():
            # Without a start in float32, the fit can only have been made with x64 off.
            start = self._call.arguments(self._arrays)["start"].values()
            if not any(is_narrow(getattr(value, "dtype", float)) for value in start):
                context = jax.enable_x64(False)
        with context, with_own_errors():
            yield

    def _check_model(self) -> None:
        """On the first fit that has succeeded, since all of a batch share the model."""
        if is_traced(self) or not np.any(
            success := np.asarray(self._curves.status) == Status.SUCCESS
        ):
            return
        with running_from_python(), self._precision():
            has_points = success & ~(np.asarray(self._estimate.chi2) == 0)
            index = np.unravel_index(
                (has_points if has_points.any() else success).argmax(), self._shape
            )
            fit = as_numpy(jax.tree.map(lambda rows: rows[index], self._curves) if index else self)
            check_model(fit._source, fit._estimate)

    def _for_each_lane(self, function: Callable[..., Any], places: Any, *settings: Any) -> Any:
        """A profile over the parameters at these `places`."""
        self._check_model()
        names, shared = self._origin.names, self._origin.shared
        if shared and (self._whole is None or not np.isin(places, names.places(*shared)).all()):
            raise ValueError(
                f"A global fit has profiles only as a whole, and only for its shared parameters, "
                f"{list(shared)}: for the others, use `errors`, which include their uncertainty."
            )

        def of_lane(fit: Fit) -> Any:
            if fit._whole is None:
                return function(fit._source, fit._estimate, places, *settings)
            source = SharedCurves.of(fit._call, fit._arrays, fit._shape)
            return function(source._replace(curves=fit._estimate), fit._whole, places, *settings)

        with self._precision(), np.errstate(all="ignore"):
            if self.status.shape:
                return over_lanes(batched(of_lane), self, self.status.shape)
            if shared:
                return run_compiled(of_lane, self)
            if is_traced(self._estimate):
                return of_lane(self)
            found = of_lane(as_numpy(self))
            return found if is_traced(found) else as_numpy(found)

    def _by_differences(self, function: propagation.Quantity) -> tuple[Any, Any]:
        if is_traced(self):
            raise TypeError(
                "The model runs in Python, so JAX cannot trace its errors: return the fit from "
                "jit or vmap, and predict outside."
            )
        fits = as_numpy(self._curves)

        def of_lane(index: tuple[int, ...]) -> Any:
            fit = jax.tree.map(lambda rows: rows[index], fits)
            given = fit._call.arguments(fit._arrays)
            with in_float64():
                parameters = parameters_of(given)
            return propagation.by_differences(function, parameters, fit._estimate)

        def stacked(*rows: np.ndarray) -> np.ndarray:
            return np.reshape(rows, self._shape + rows[0].shape)[()]

        return jax.tree.map(stacked, *map(of_lane, np.ndindex(self._shape)))

    def __deepcopy__(self, memo: Any = None) -> "Fit":
        """Unlike a pickle, a copy keeps a model that is a lambda."""
        return jax.tree.map(lambda array: array.copy(), self)

    __copy__ = __deepcopy__

    def __getstate__(self) -> dict[str, Any]:
        """Plain containers and NumPy arrays. The call is pickled separately, as that may fail."""
        (names, call, differenced, shared), fit, stored = self._origin, as_numpy(self), None
        if call is not None:
            with contextlib.suppress(Exception):  # an object may refuse with any type
                arguments = call.arguments(fit._arrays, to_pickle=True)
                stored = pickle.dumps((arguments, fit._arrays, call.in_numpy))
        return {
            "format": _FORMAT,
            "shapes": dict(zip(*names, strict=True)),
            "differenced": differenced,
            "estimate": as_stored(fit._estimate),
            "shared": list(shared),
            "whole": fit._whole and as_stored(fit._whole),
            "call": stored,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError(f"This Fit has format {state['format']}: upgrade qnjax to open it.")
        call, arrays = None, list[Any]()
        if state["call"] is not None:
            with contextlib.suppress(Exception):  # loading the model runs the user's code
                call, arrays = Call.of(*pickle.loads(state["call"]))
        names = Names(tuple(state["shapes"]), tuple(state["shapes"].values()))
        origin = Origin(names, call, state["differenced"], tuple(state.get("shared", ())))
        estimate = from_stored(state["estimate"], state["format"])
        whole = state.get("whole") and from_stored(state["whole"], state["format"])
        vars(self).update(_origin=origin, _estimate=estimate, _whole=whole, _arrays=arrays)


def _copy(array: Any) -> Any:
    """What the caller does to a result must not reach the fit."""
    return array.copy() if isinstance(array, np.ndarray) else array


jax.tree_util.register_dataclass(Fit, ["_estimate", "_whole", "_arrays"], ["_origin"])
