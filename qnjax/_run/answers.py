"""An answer as one vector, which Python writes and a compiled step reads.

Its length depends neither on the data nor on `aux`, so the step need not be compiled again for
them. What does depend on them stays in Python, and the step gets only its index.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._core.exchange import Answer, Derivatives, Misfit
from qnjax._core.problem import PyTree, StepProblem
from qnjax._run.packing import parts_of


class EvaluationIndex(NamedTuple):
    """Stands for the `aux` or the anchor of the evaluation with this number."""

    number: Any


def indices_in(tree: PyTree) -> list[Array]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, EvaluationIndex))
    return [leaf.number for leaf in leaves if isinstance(leaf, EvaluationIndex)]


class AnswerLayout:
    """Where each part of an answer lies in the vector."""

    def __init__(self, problem: StepProblem) -> None:
        n, self.dtype = problem.x0.size, problem.x0.dtype
        shapes: dict[str, tuple[int, ...]] = {"f": (), "extra_values": (), "g": (n,)}
        if problem.sides is not None:
            shapes |= {
                "c": problem.sides.lower.shape,
                "constraint_rows": (*problem.sides.lower.shape, n),
            }
            if problem.blank_anchor is not None:
                shapes |= {"noise": (1 + problem.sides.lower.size,)}
        if most_points := problem.method._most_points(n):
            shapes |= {"values": (most_points,)}
        if problem.residual_count is not None:
            shapes |= {"misfit": (len(Misfit._fields),)}
            shapes |= {"bend": (n,), "by_old_jacobian": (n,), "jacobian": (n, n + 1), "r": (n + 1,)}
        if problem.method._reads_hessian:
            shapes |= {"hessian": (n, n), "whole_g": (n,)}
        self._kinds = {
            name: jax.ShapeDtypeStruct(shape, self.dtype) for name, shape in shapes.items()
        }
        self.size = sum(kind.size for kind in self._kinds.values())

    def parts(self, vector: Any) -> dict[str, Any]:
        return dict(zip(self._kinds, parts_of(vector, list(self._kinds.values())), strict=True))

    def read(self, vector: Array, x: Array, index: EvaluationIndex) -> Answer:
        parts = self.parts(vector)
        given = {name: parts[name] for name in Derivatives._fields if name in parts}
        given["extra_values"] = given["extra_values"].astype(jnp.int32)
        return Answer(
            x=x[0] if x.ndim > 1 else x,
            f=parts["f"],
            aux=index,
            derivatives=lambda: Derivatives(**given, anchor=index),
            c=parts.get("c"),
            misfit=Misfit(*parts["misfit"]) if "misfit" in parts else None,
            bend=lambda: parts["bend"],
            hessian=lambda _: (parts["hessian"], parts["whole_g"]),
            values=parts.get("values"),
        )


class AnswerVector:
    """The answer vector of one run. Stale parts do no harm, since the step does not read them."""

    def __init__(self, form: AnswerLayout) -> None:
        self.vector = np.zeros(form.size, form.dtype)
        self._parts = form.parts(self.vector)
        self._filled: dict[Any, np.ndarray] = {}  # the parts without their padding

    def write_values(self, answer: Answer) -> None:
        self._write(f=answer.f, c=answer.c, values=answer.values)
        if answer.bend is not None:
            self._write(bend=answer.bend(), misfit=np.array(answer.misfit))

    def write_derivatives(self, derivatives: Derivatives) -> None:
        g, extra_values, rows, jacobian, r, by_old_jacobian, _, noise = derivatives
        self._write(g=g, extra_values=extra_values, constraint_rows=rows, noise=noise)
        if jacobian is not None:
            jacobian, r = shortened(jacobian, r)
            self._write(jacobian=jacobian, r=r, by_old_jacobian=by_old_jacobian)

    def write_hessian(self, hessian: Array, g: Array) -> None:
        self._write(hessian=hessian, whole_g=g)

    def _write(self, **arrays: Any) -> None:
        for name, array in arrays.items():
            if array is not None:
                key = name, getattr(array, "shape", ())
                if (part := self._filled.get(key)) is None:
                    part = self._filled[key] = self._parts[name][*map(slice, key[1]), ...]
                part[...] = array


def shortened(jacobian: Any, r: Any) -> tuple[Any, Any]:
    """Shorten r and the n rows of J to length n + 1 at most, keeping their inner products.

    The results are the columns of the triangular factor of [Jᵀ r]. With rows of zeros on top,
    Householder QR is equivalent to modified Gram-Schmidt (Björck & Paige 1992), in which the
    rounding of a huge residual does not spread to the others.
    """
    count = len(jacobian) + 1
    rows = np.zeros((count, count + r.size), r.dtype)
    rows[:-1, count:], rows[-1, count:] = jacobian, r
    columns = np.linalg.qr(rows.T, mode="raw")[0][:, :count]  # below the diagonal they stay zero
    return columns[:-1], columns[-1]
