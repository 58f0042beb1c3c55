"""A bath's α(τ) = Σ c exp(−wτ), by contour integration rather than by a fit.

For a spectral density, α(τ) = (1/π) ∫₀^∞ J(ω) ((n + 1) exp(−iωτ) + n exp(iωτ)) dω, where n is the
Bose occupation.
"""

import numpy as np


def exponentials(kernel, parameters, matsubara=30):
    """The coefficients c and the rates w."""
    if kernel == "Lorentzian":
        gamma, omega, strength = parameters
        return np.array([strength * gamma / 2 + 0j]), np.array([gamma + 1j * omega])
    if kernel == "Exponentials":
        return parameters
    if kernel == "Ohmic":
        return _along_rays(*parameters)
    if kernel == "DrudeLorentz":
        lam, gamma, temperature = parameters
        return _by_residues(2 * lam * gamma, [1, 0, gamma**2], temperature, matsubara)
    lam, gamma, omega, temperature = parameters
    denominator = [1, 0, gamma**2 - 2 * omega**2, 0, omega**4]
    return _by_residues(lam**2 * gamma, denominator, temperature, matsubara)


def _by_residues(height, denominator, temperature, matsubara):
    """For J = height × ω / polynomial: a term for each pole of J (n + 1) below the real axis."""
    q = np.poly1d(denominator)
    poles = q.roots[q.roots.imag < 0]
    own = -2j * height * poles / q.deriv()(poles) / -np.expm1(-poles / temperature)
    nu = 2 * np.pi * temperature * np.arange(1, 10**6 if q.order == 2 else 10**4)
    c = (-2 * temperature * height * nu / q(-1j * nu)).real
    # One more exponential has the area and the mean delay of all the later Matsubara terms.
    area, delay = ((c[matsubara:] / nu[matsubara:] ** power).sum() for power in (1, 2))
    return (
        np.array([*own, *c[:matsubara], area**2 / delay]),
        np.array([*(1j * poles), *nu[:matsubara], area / delay]),
    )


def _along_rays(alpha, cutoff, s, temperature):
    """The trapezoidal rule in log |ω|, along the rays at ∓45° on which exp(∓iωτ) decays."""
    step = 0.3
    omega = cutoff * np.exp(np.arange(-15, 3.7, step) - 0.25j * np.pi)
    weight = step * omega * alpha * cutoff * (omega / cutoff) ** s * np.exp(-omega / cutoff) / np.pi
    if not temperature:
        return weight, 1j * omega
    n = np.exp(-omega / temperature) / -np.expm1(-omega / temperature)
    c, w = np.append(weight * (n + 1), (weight * n).conj()), 1j * omega
    return c, np.append(w, w.conj())
