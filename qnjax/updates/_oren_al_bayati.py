"""The self-scaling updates of Al-Bayati and Abdullah (2006)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax._core.checks import check_choice, check_number
from qnjax.line_search import Armijo, BundayCubic, LineSearch, StrongWolfe
from qnjax.updates._broyden import weighted_broyden
from qnjax.updates._low_rank import Correction, Secant
from qnjax.updates._restarted import RestartedMethod


def _search_for(method: RestartedMethod) -> LineSearch:
    if method.conjugate:
        return BundayCubic()
    return Armijo() if method.as_published else StrongWolfe()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Oren(RestartedMethod):
    """H₊ = γ(H − HyyᵀH/a + φ·a·RRᵀ) + ssᵀ/b (Oren & Luenberger 1974).

    Here a = yᵀHy, b = sᵀy, γ = b/a and R = s/b − Hy/a. H is reset unless b > 0.

    Attributes:
        as_published: Start from H = I, reset to it, and search with `Armijo`, as Al-Bayati and
            Abdullah (2006) do.
        conjugate: Add (g₊ᵀH₊y/dᵀy)·d to the direction and reset after n steps (their steps 8–9).
        phi: φ, zero or more.
        tau: If given, a positive weight of a·RRᵀ that replaces γφ (their eq. 4).

    Examples:
        >>> method = qnjax.Oren(phi=0.5)
        >>> rosenbrock = problems.get("rosenbrock", n=2)
        >>> qnjax.minimize(rosenbrock.fun, rosenbrock.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    phi: float = 1.0
    tau: float | None = None

    def __post_init__(self) -> None:
        if self.phi != 0:
            check_number("phi", self.phi, above=0)
        if self.tau is not None:
            check_number("tau", self.tau, above=0)

    def default_line_search(self) -> LineSearch:
        return _search_for(self)

    def _correction(self, secant: Secant) -> Correction:
        gamma = secant.sy / secant.yHy
        return weighted_broyden(
            secant, gamma, gamma * self.phi if self.tau is None else self.tau, 1.0
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlBayati(RestartedMethod):
    """H₊ = H − HyyᵀH/a + a·RRᵀ + ssᵀ/(γb), in the notation of `Oren` (Al-Bayati 1991).

    This is Oren's H₊ divided by γ. H keeps its first size, so `hess_inv` estimates the inverse
    Hessian only up to a factor. The search is `BundayCubic`.

    Attributes:
        as_published: Start from H = I, reset to it, and leave it to the search to find the length
            of each step. Otherwise the direction is multiplied by γ.
        conjugate: As for `Oren`.

    Examples:
        >>> method = qnjax.AlBayati()
        >>> cubic = problems.get("cubic", n=2)
        >>> qnjax.minimize(cubic.fun, cubic.x0, method=method).x.round(2).tolist()
        [1.0, 1.0]
    """

    def default_line_search(self) -> LineSearch:
        return BundayCubic() if self.as_published else BundayCubic(cap=1.0)

    def _correction(self, secant: Secant) -> Correction:
        return weighted_broyden(secant, 1.0, 1.0, secant.yHy / secant.sy)

    def _natural_length(self, secant: Secant) -> Array:
        return secant.sy / secant.yHy


@dataclasses.dataclass(frozen=True, kw_only=True)
class OrenAlBayati(RestartedMethod):
    """H₊ = μ(H − HyyᵀH/a) + τ·a·RRᵀ + ρ·ssᵀ/b (Al-Bayati & Abdullah 2006), notation as in `Oren`.

    Attributes:
        as_published: As for `Oren`.
        conjugate: As for `Oren`.
        variant: The reading of the paper.

            - "steps-6-7": μ = γ and τ = 1; ρ = 1 if γ < 2, else 1/γ.
            - "fallback": the same if γ < 2, else the update of `AlBayati`.
            - "equation-8": μ = τ = γ and ρ = 1/γ. It solves few problems.

    Examples:
        >>> method = qnjax.OrenAlBayati()
        >>> wood = problems.get("wood", n=4)
        >>> qnjax.minimize(wood.fun, wood.x0, method=method).x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    variant: str = "steps-6-7"

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, ("steps-6-7", "fallback", "equation-8"))

    def default_line_search(self) -> LineSearch:
        return _search_for(self) if self.variant == "steps-6-7" else BundayCubic()

    def _correction(self, secant: Secant) -> Correction:
        gamma = secant.sy / secant.yHy
        if self.variant == "equation-8":
            return weighted_broyden(secant, gamma, gamma, 1 / gamma)
        mu = jnp.where(gamma < 2, gamma, 1) if self.variant == "fallback" else gamma
        return weighted_broyden(secant, mu, 1.0, jnp.where(gamma < 2, 1, 1 / gamma))
