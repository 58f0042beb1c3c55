"""What every thermal kernel shares: its correlation function and its expansions."""

import abc
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.panels import Panels
from jaxmagnus.algebra.rational import coth_pade
from jaxmagnus.model.kernels import AbstractKernel, KernelExpansion, Recipe
from jaxmagnus.model.thermal.fit import Spectrum, fitted, per_frequency
from jaxmagnus.model.window import KernelWindow
from jaxmagnus.support.guards import require
from jaxmagnus.support.inputs import as_real
from jaxmagnus.support.tracing import (
    epsilon,
    is_traced,
    namespace,
    real_dtype,
    value_of,
    values_of,
)
from jaxmagnus.types import ArrayLike

# The number of terms where values are not known: with a terminator, and without one.
_USUAL_FIT, _USUAL_POLES = {True: 6, False: 14}, {True: 2, False: 12}
# The most that are tried. Beyond this many Padé poles, a fit needs fewer terms.
_MOST_FIT, _MOST_POLES = {True: 14, False: 20}, {True: 3, False: 16}


class AbstractThermalKernel(AbstractKernel):
    """α(τ) = (1/π) ∫₀^∞ J(ω) (coth(ω/2T) cos ωτ − i sin ωτ) dω, with k_B = 1."""

    temperature: Float[Array, ""]

    @abc.abstractmethod
    def density(self, omega: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """J(ω) for ω > 0, known now if the parameters and ω are."""

    def landmarks(self) -> Float[np.ndarray, " points"]:
        """Frequencies that a quadrature must not pass over, for known parameters."""
        return np.zeros(0)

    def is_thermal(self) -> bool:
        temperature = value_of(self.temperature)
        return is_traced(temperature) or bool(temperature > 0)

    def __call__(self, tau: ArrayLike) -> Complex[Array, "..."]:
        """α(τ) by quadrature, for a lag or an array of lags."""
        lags = as_real(tau, "tau", np.ndim(tau))
        longest = abs(value_of(lags)).max()
        panels, unit, (even, odd) = self._spectrum(
            namespace(longest).where(longest > 0, longest, 1)
        )

        def at(lag: Array) -> Array:
            weights = panels.fourier(lag / unit)
            return (weights.real * even + 1j * weights.imag * odd).sum() / (np.pi * unit)

        return jax.lax.map(at, lags.ravel(), batch_size=64).reshape(lags.shape)

    def cheapest(self, run: KernelWindow, coupling: Any, goal: float, white: bool) -> Recipe:
        known, errors = values_of(self), {}
        for recipe in known.recipes(run, coupling, goal, white):
            if is_traced((known, run, coupling)):
                return recipe
            errors[recipe] = known.expansion(recipe, run, coupling, white).error
            if errors[recipe] <= goal:
                break
        return min(errors, key=lambda recipe: float(errors[recipe]))

    def recipes(
        self, run: KernelWindow, coupling: Any, goal: float, white: bool
    ) -> Iterator[Recipe]:
        """The expansions to try for an error of `goal`, in order; one if values are not known."""
        if is_traced(jax.tree.map(value_of, (self, run, coupling))):
            yield self.recipe(_USUAL_FIT[white], run)
        else:
            yield from (Recipe(terms + 1, run.rounded()) for terms in range(_MOST_FIT[white]))

    def recipe(self, terms: int, run: KernelWindow) -> Recipe:
        return Recipe(terms, run.rounded())

    def admits(self, recipe: Recipe) -> bool:
        return recipe.fitted_on is not None

    def expansion(
        self, recipe: Recipe, run: KernelWindow, coupling: Any, white: bool
    ) -> KernelExpansion:
        assert recipe.fitted_on is not None
        horizon, band = recipe.fitted_on
        return fitted(self._spectrum(horizon), band, recipe.terms, white, run, coupling)

    def _values(self, omega: Any) -> Float[Array, "2 *points"]:
        """J coth(ω/2T) and J."""
        with np.errstate(all="ignore"):
            J = self.density(namespace(omega).asarray(omega, real_dtype()))
            xp, T = namespace(J, self.temperature), self.temperature
            J, T = xp.asarray(J), xp.asarray(T)
            warm = omega < 80 * T
            coth = 1 / xp.tanh(xp.where(warm, omega / (2 * xp.where(T > 0, T, 1)), 40))
        sound = value_of(namespace(J).isfinite(J))
        seen = namespace(sound, omega)
        J = require(
            J,
            sound,
            "The spectral density is not finite at ω = {omega:g}. It is read at every ω > 0, so "
            "write it in a form that does not overflow, or set it to zero beyond its range.",
            omega=seen.ravel(omega)[seen.argmin(sound)],
        )
        return xp.stack([J * coth, J])

    def _spectrum(self, unit: Any) -> Spectrum:
        """Samples that resolve J. They adapt to it if it is known, and their error is measured."""
        low, high = (-88, 40) if epsilon() < 1e-10 else (-40, 32)
        powers = np.r_[low:-8:1.0, -8:16:0.125, 16 : high + 1]
        panels, known = Panels(2.0**powers), values_of(self)
        if not is_traced((known, unit)):
            marks = known.landmarks() * unit
            start = Panels(np.union1d(panels.edges, marks[marks > panels.edges[0]]))
            panels = start.refined(
                lambda x: known._values(x / unit)[0] / (1 + x), max(1e-10, 10 * epsilon())
            )
            _check_density(panels, known._values(panels.nodes / unit), unit)
        return Spectrum(panels, unit, self._values(panels.nodes / unit))


class AbstractRationalKernel(AbstractThermalKernel):
    """A rational J. Its poles and those of a Padé approximant of coth give the exponentials."""

    @abc.abstractmethod
    def poles(self) -> tuple[Complex[Array, " poles"], Complex[Array, " poles"]]:
        """Rates w and residues of J at its poles ω = −iw, paired as in `KernelExpansion`."""

    @abc.abstractmethod
    def tail(self) -> Float[Array, ""]:
        """The limit of ωJ(ω)."""

    def has_closed_form(self) -> Any:
        """Whether `poles` and the approximant hold for these parameters."""
        return value_of(self.temperature) > 0

    def recipes(
        self, run: KernelWindow, coupling: Any, goal: float, white: bool
    ) -> Iterator[Recipe]:
        known, closed = values_of(self), self.has_closed_form()
        if is_traced(closed) or closed:
            own = len(known.poles()[0])
            if is_traced((known, run, coupling)):
                yield Recipe(own + _USUAL_POLES[white], None)
                return
            for recipe in (Recipe(own + count, None) for count in range(_MOST_POLES[white] + 1)):
                expansion = known.expansion(recipe, run, coupling, white)
                if expansion.error <= goal and not (white and _cancels(expansion)):
                    yield recipe
        yield from super().recipes(run, coupling, goal, white)

    def recipe(self, terms: int, run: KernelWindow) -> Recipe:
        closed = self.has_closed_form()
        if (is_traced(closed) or closed) and terms >= len(self.poles()[0]):
            return Recipe(terms, None)
        return super().recipe(terms, run)

    def admits(self, recipe: Recipe) -> bool:
        return super().admits(recipe) or recipe.terms >= len(self.poles()[0])

    def expansion(
        self, recipe: Recipe, run: KernelWindow, coupling: Any, white: bool
    ) -> KernelExpansion:
        if recipe.fitted_on is not None:
            return super().expansion(recipe, run, coupling, white)
        T = require(
            self.temperature,
            self.has_closed_form(),
            f"This {type(self).__name__} kernel is at zero temperature or overdamped, where it has "
            "no Padé expansion, and that was not known when the call was traced. Pass those "
            "parameters as plain numbers, or write J(ω) as a jm.SpectralDensity.",
        )
        xp = namespace(self, T, run)
        T, (rates, residues) = xp.asarray(T), map(xp.asarray, self.poles())
        xi, eta, linear = coth_pade(recipe.terms - len(rates), white)

        def coth(y: Any) -> Any:
            fractions = 2 * eta[None] * y[:, None] / (y[:, None] ** 2 + xi[None] ** 2)
            return 1 / y + linear * y + fractions.sum(axis=1)

        own = -1j * residues * (coth(-0.5j * rates / T) + 1)
        thermal = (-2j * T * eta * self.density(-2j * T * xi)).real
        frequencies = run.frequencies()
        omega = frequencies / run.horizon
        J, y = value_of(self.density(omega)), value_of(omega / (2 * T))
        exact = J / namespace(y).tanh(y)
        # The dispersive part is off by about as much as the dissipative one.
        error = run.error(frequencies, exact, 2 * (J * coth(y) - exact), coupling)
        return KernelExpansion(
            xp.concatenate([own, thermal]),
            xp.concatenate([rates, 2 * T * xi]),
            linear * self.tail() / (4 * T),
            error,
            "paired" if xp.iscomplexobj(rates) else "real",
        )


def _check_density(panels: Panels, values: Any, unit: float) -> None:
    integrand = per_frequency(panels, values)
    shares = integrand * panels.halves
    # A spline through samples may dip a little below zero.
    if shares.sum() < 0.9 * abs(shares).sum():
        omega = panels.nodes.flat[shares.argmin()] / unit
        raise ValueError(f"The spectral density is negative at ω = {omega:g}. Check its sign.")
    if panels.unresolved(integrand) > 0.01:
        raise ValueError(
            "The integral of the spectral density does not converge. J(ω) must fall to zero at "
            "large ω, and for a temperature above zero also as ω → 0. Add a cutoff."
        )


def _cancels(expansion: KernelExpansion) -> bool:
    """Whether two rates nearly meet, so that their terms are huge and make a hierarchy stiff."""
    rates = np.asarray(expansion.rates)
    gaps = abs(rates[:, None] - rates[None]) / rates.real + np.eye(len(rates))
    return bool(gaps.min() < 0.1)
