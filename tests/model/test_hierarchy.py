import numpy as np
import pytest
import qutip
from qutip.solver.heom import HEOMSolver

import jaxmagnus as jm
from jaxmagnus.examples import sx, sy, sz
from tests.model.baths import PLUS, exact_decay, fmo, qubit

TS = np.linspace(0, 3, 13)
# Truncations are compared as they are, converged or not.
ANY = 10.0


def random_hermitian(n, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, n, n))
    return (real + real.T + 1j * (imaginary - imaginary.T)) / 4


def qutip_states(H, baths, depth, ts, jumps=()):
    options = {"progress_bar": False, "rtol": 1e-10, "atol": 1e-12, "nsteps": 10**6}
    system = qutip.liouvillian(qutip.Qobj(H), [qutip.Qobj(J) for J in jumps])
    pairs = [(environment, qutip.Qobj(L)) for L, environment in baths]
    solver = HEOMSolver(system, pairs, depth, options=options)
    return np.array([rho.full() for rho in solver.run(qutip.fock_dm(len(H), 0), ts).states])


DRUDE = qutip.DrudeLorentzEnvironment(T=0.5, lam=0.1, gamma=0.5).approximate("matsubara", Nk=2)
MODE = qutip.UnderDampedEnvironment(T=1, lam=0.6, gamma=0.4, w0=1.5).approximate("matsubara", Nk=1)


@pytest.mark.parametrize(
    ("H", "baths", "jumps", "depth"),
    [
        (sz / 4 + sx / 2 + sy / 3, [(sz, DRUDE)], [], 5),
        (
            random_hermitian(3, 0),
            [(random_hermitian(3, 1), MODE), (np.diag([1, 0, -0.4]), DRUDE)],
            [np.triu(random_hermitian(3, 2))],
            3,
        ),
        (random_hermitian(9, 3), [(np.diag(row), MODE) for row in np.eye(9)[[4, 0]]], [], 2),
    ],
)
def test_equal_to_qutip_at_equal_truncation(H, baths, jumps, depth):
    memory = jm.Hierarchy(depth, tol=ANY)
    gen = jm.Liouvillian(H, [jm.Bath(L, own, memory=memory) for L, own in baths], jumps)
    states = jm.mesolve(gen, np.eye(len(H))[0], TS).states
    np.testing.assert_allclose(states, qutip_states(H, baths, depth, TS, jumps), rtol=0, atol=1e-7)


def test_fmo():
    with pytest.warns(jm.AccuracyWarning, match="cut short at `depth` = 4"):
        result = jm.mesolve(fmo(jm.Hierarchy(4)), np.eye(7)[0], np.linspace(0, 1, 11))
    np.testing.assert_allclose(result.states[-1, 0, 0], 0.319581, rtol=0, atol=2e-6)


def test_exact_decay_through_a_lowering_operator():
    states = jm.mesolve(qubit(jm.Hierarchy(2, tol=ANY), omega=4.0), PLUS, TS).states
    np.testing.assert_allclose(states, exact_decay(TS, omega=4.0), rtol=0, atol=1e-7)
