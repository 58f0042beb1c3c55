import jax
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.algebra.quadrature import gauss
from jaxmagnus.backends.current import using
from jaxmagnus.model.stacked_baths import StackedBaths, with_stacked_baths
from tests.reference import dag, random_hermitian, random_matrix, random_state, solve_matrix_ode

N, TS = 5, np.array([0.0, 0.4, 1.0])
rng = np.random.default_rng(0)
H0, H1, JUMP = random_hermitian(rng, N), random_hermitian(rng, N), random_matrix(rng, N, 0.3)
FULL = [random_matrix(rng, N, 0.3) for _ in range(3)]
DIAGONAL = [np.diag(L.diagonal()) for L in FULL]
RHO = 0.5 * random_state(rng, N) + np.eye(N) / (2 * N)
C, W = np.array([0.3, 0.2 - 0.1j, 0.25]), np.array([1 + 2j, 3 - 1j, 2 + 0.5j])


def model(H, Ls, memory, c=C):
    kernels = [jm.Exponentials(c[b : b + 1], W[b : b + 1]) for b in range(3)]
    baths = [jm.Bath(L, kernel, memory=memory) for L, kernel in zip(Ls, kernels, strict=True)]
    other = jm.Bath(JUMP.T, memory=jm.Explicit(JUMP.T / 2))
    return jm.Liouvillian(H, baths=[baths[0], other, *baths[1:]], jump_ops=[JUMP])


def by_scipy(H, Ls, feeds_back, c=C):
    def field(t, X):
        rho, pairs = X[3], [*zip(Ls, X, strict=False), (JUMP.T, JUMP.T / 2)]
        G = -1j * H - sum(dag(L) @ O for L, O in pairs)
        K = G if feeds_back else -1j * H
        half = (G - dag(JUMP) @ JUMP / 2) @ rho
        half = half + sum(O @ rho @ dag(L) for L, O in [*pairs, (JUMP, JUMP / 2)])
        terms = zip(c, W, Ls, X, strict=False)
        return np.array(
            [a * L - w * O + K @ O - O @ K for a, w, L, O in terms] + [half + dag(half)]
        )

    return np.array(solve_matrix_ode(field, np.array([0 * RHO] * 3 + [RHO]), TS))[:, 3]


@pytest.mark.parametrize(
    ("H", "Ls", "memory"),
    [
        (H0, DIAGONAL, jm.Redfield()),
        (H0, FULL, jm.SelfConsistent()),
        pytest.param(
            H0 + np.diag(30.0 * np.arange(N)), FULL, jm.Redfield(), marks=pytest.mark.slow
        ),
    ],
    ids=["diagonal", "self-consistent", "in a frame"],
)
@pytest.mark.parametrize(
    "backend", ["host", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)
def test_states_match_scipy(backend, H, Ls, memory):
    gen = model(H, Ls, memory)
    assert isinstance(with_stacked_baths(gen.for_run(TS)), StackedBaths)
    result = jm.mesolve(gen, RHO, TS)
    assert ("rotating frame" in result.settings["method"]) == (H is not H0)
    np.testing.assert_allclose(result.states, by_scipy(H, Ls, memory.feeds_back), rtol=0, atol=2e-8)


@pytest.mark.parametrize("Ls", [DIAGONAL, FULL], ids=["diagonal", "full"])
def test_the_stack_is_the_same_map(Ls):
    with using("host"):
        gen = model(H0, Ls, jm.Redfield()).for_run(TS)
        stacked, rule = with_stacked_baths(gen), gauss(3, 2)
        exact, found = gen.at(TS[1]).dense(), stacked.at(TS[1])
        for matrix in found.dense(), found.apply(np.eye(N * N)), found.scaled(2.0).dense() / 2:
            np.testing.assert_allclose(matrix, exact, rtol=0, atol=1e-13)
        assert found.norm() >= np.linalg.norm(exact, 2)
        moments = (own.moments(TS[1], TS[2], rule) for own in (stacked, gen))
        np.testing.assert_allclose(*moments, rtol=0, atol=1e-13)


def test_a_coupling_that_changes_is_not_stacked():
    Ls = [jm.modulated(jm.Fourier(1.0, cos=[1.0]), FULL[0]), *FULL[1:]]
    gen = model(H0, Ls, jm.Redfield()).for_run(TS)
    assert with_stacked_baths(gen) is gen


@pytest.mark.slow
def test_the_gradient_in_the_hamiltonian_and_the_kernels():
    def found(x):
        gen = model(H0 + x * H1, DIAGONAL, jm.Redfield(), C * (1 + x))
        return jm.mesolve(gen, RHO, TS[::2]).states[-1, 0, 1].real

    ahead, behind = (by_scipy(H0 + x * H1, DIAGONAL, False, C * (1 + x)) for x in (1e-4, -1e-4))
    exact = (ahead - behind)[-1, 0, 1].real / 2e-4
    np.testing.assert_allclose(jax.grad(found)(0.0), exact, rtol=0, atol=1e-7)
