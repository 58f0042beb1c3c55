import jax
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz
from tests.model.baths import EXCITED, qubit
from tests.reference import random_hermitian

TS = np.array([0.0, 0.5, 1.0])


def states_with(lowest, n):
    """Three states, of which the middle one has the given eigenvalue."""
    _, basis = np.linalg.eigh(random_hermitian(np.random.default_rng(0), n))
    spectra = np.zeros((3, n))
    spectra[:, 0], spectra[1, :2] = 1, (1 - lowest, lowest)
    return basis[None] * spectra[:, None] @ basis.conj().T


def model(n, omega=9.0, **more):
    return qubit(jm.Bare(), 0.1, omega, H=np.eye(n), L=np.eye(n, k=-1), **more)


def test_a_solve_reports_the_time_and_the_memory():
    # The drive excites the qubit just as Re f turns negative, undoing more decay than there was.
    gen = qubit(jm.Bare(), 0.1, 4.0, 20.0, H=sx)
    with pytest.warns(jm.AccuracyWarning, match=r"not positive at t = 1\.5.*Bare.*Pseudomode"):
        result = jm.mesolve(gen, EXCITED[::-1], [0, 0.2, 1.5])
    assert np.linalg.eigvalsh(result.states)[-1, 0] < -1e-4


@pytest.mark.parametrize("n", [2, 3])
def test_inside_jit_and_vmap(n):
    review = jax.jit(jax.vmap(lambda omega, states: model(n, omega).review(TS, states)))
    omegas = np.array([0.0, 9.0])

    def run(*lowest):
        review(omegas, np.stack([states_with(x, n) for x in lowest]))
        jax.effects_barrier()

    run(0.0, -1e-5)
    run(-0.1, 0.0)  # of Lindblad form, so the steps are at fault
    with pytest.warns(jm.AccuracyWarning, match=r"not positive at t = 0\.5"):
        run(0.0, -1e-3)


def test_silent_when_the_memory_is_not_at_fault():
    negative = states_with(-0.1, 2)
    model(2).review(TS, states_with(-1e-5, 2))
    model(2, omega=0.1).review(TS, negative)
    model(2, detectors=[jm.Homodyne(sz, backaction=False)]).review(TS, negative)
    jm.Liouvillian(sz, jump_ops=[sm]).review(TS, negative)
    with pytest.warns(jm.AccuracyWarning, match="Redfield"):
        qubit(jm.Redfield()).review(TS, negative)
