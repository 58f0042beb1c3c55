"""Bath correlation functions, as sums of exponentials."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxmagnus.support.inputs import as_positive, as_real
from jaxmagnus.support.tracing import real_dtype


class AbstractKernel(eqx.Module):
    """α(τ) = Σ_k c_k exp(−w_k τ) for τ ≥ 0, and α(−τ) = α(τ)*."""

    @abc.abstractmethod
    def exponents(self) -> tuple[Complex[Array, " terms"], Complex[Array, " terms"]]:
        """The coefficients c_k and the rates w_k."""

    def __call__(self, tau: Any) -> Complex[Array, "..."]:
        """α(τ), for a lag or an array of lags."""
        tau = jnp.asarray(tau, real_dtype())
        value = sum(c * jnp.exp(-w * jnp.abs(tau)) for c, w in zip(*self.exponents(), strict=True))
        return jnp.where(tau < 0, jnp.conj(value), value)

    def integral(self, t: Float[Array, ""]) -> Complex[Array, ""]:
        """f(t) = ∫₀ᵗ α(τ) dτ, and zero before the bath starts at t = 0."""
        c, w = self.exponents()
        return (-c / w * jnp.expm1(-w * jnp.where(t >= 0, t, 0))).sum()


class Lorentzian(AbstractKernel):
    """α(τ) = strength · (γ/2) · exp(−γ|τ| − iΩτ).

    1/γ is the memory time and Ω the centre frequency. As γ → ∞ the bath becomes the Lindblad
    term strength · D[L], so `strength` is a rate.

    >>> complex(jm.Lorentzian(gamma=2.0, omega=1.0, strength=3.0)(0.0)).real
    3.0
    """

    gamma: Float[Array, ""]
    omega: Float[Array, ""]
    strength: Float[Array, ""]

    def __init__(self, gamma: Any, omega: Any = 0.0, strength: Any = 1.0) -> None:
        self.gamma = as_positive(gamma, "gamma")
        self.omega = as_real(omega, "omega", 0)
        self.strength = as_positive(strength, "strength", or_zero=True)

    def exponents(self) -> tuple[Complex[Array, " 1"], Complex[Array, " 1"]]:
        rate = jax.lax.complex(self.gamma, self.omega)
        return (self.strength * self.gamma / 2).astype(rate.dtype)[None], rate[None]
