"""The error estimate of a time-local memory includes the fit of its kernel."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sm, sz

TS = np.linspace(0, 150, 11)


def band(omega):
    """A semicircle, whose edges no few exponentials fit well."""
    return 0.1 * jnp.sqrt(jnp.maximum(1 - (omega - 1) ** 2, 0))


def exact_populations(frequency):
    """The semicircle is the band of a chain, so the qubit is one more site at its end."""
    hops = np.append((0.1 / 2) ** 0.5, np.full(299, 0.5))
    H = np.diag(np.append(frequency, np.ones(300))) + np.diag(hops, 1) + np.diag(hops, -1)
    energies, vectors = np.linalg.eigh(H)
    return abs(np.exp(-1j * np.outer(TS, energies)) @ vectors[0] ** 2) ** 2


def model(memory):
    bath = jm.Bath(sm, jm.SpectralDensity(band, 0), memory=memory)
    return jm.Liouvillian(1.95 / 2 * sz, baths=[bath])


@pytest.mark.slow
def test_the_estimate_covers_the_fit_where_the_memory_is_exact():
    result = jm.mesolve(model(jm.SelfConsistent()), [1, 0], TS)
    error = abs(result.states[:, 0, 0] - exact_populations(1.95)).max()
    assert 1e-5 < error < 2 * result.error_estimate < 10 * error


def test_the_estimate_includes_a_good_fit_too():
    kernel, ts = jm.Ohmic(0.01, 2.0, s=1, temperature=0), np.linspace(0, 1, 3)
    baths = [jm.Bath(sm, kernel, memory=jm.Bare())]
    gen = jm.Liouvillian(sz, baths=baths)
    # The steps leave 1e-8, and the fit aims for 1e-5.
    assert 1e-7 < jm.mesolve(gen, [1, 0], ts).error_estimate < 2e-5


def test_a_pseudomode_takes_no_fitted_kernel():
    with pytest.raises(ValueError, match="Pseudomode, which cannot represent"):
        model(jm.Pseudomode(2))
