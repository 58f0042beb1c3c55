import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

from jaxmagnus.algebra.action import exponential_action
from tests.reference import random_hermitian, random_matrix

rng = np.random.default_rng(0)
A = -1j * random_hermitian(rng, 5) + random_matrix(rng, 5, 0.05)
DIRECTION, X = random_matrix(rng, 5), random_matrix(rng, 5)[0]


def act(matrix, x):
    return exponential_action(
        jnp.dot, 2**12, matrix, x, jnp.linalg.norm(jax.lax.stop_gradient(matrix), 2)
    )


def test_values_match_scipy_and_a_norm_out_of_reach_spoils_only_itself():
    scales = np.array([0, 1e-9, 0.3, 7.5, 100, 1e9])
    found = jax.jit(jax.vmap(act, (0, None)))(scales[:, None, None] * A, X)
    np.testing.assert_allclose(found[:-1], [expm(s * A) @ X for s in scales[:-1]], rtol=1e-12)
    assert np.isnan(found[-1]).all()


def test_rotations_in_single_precision(single_precision):
    turn, angles = np.array([[0, -1j], [-1j, 0]]), np.array([7.5, 100])
    found = jax.jit(jax.vmap(act, (0, None)))(angles[:, None, None] * turn, np.array([1, 0j]))
    np.testing.assert_allclose(found.T, [np.cos(angles), -1j * np.sin(angles)], rtol=0, atol=2e-5)


@jax.jit
def both_modes(matrix):
    def entry(s):
        return act(matrix + s * DIRECTION, jnp.asarray(X))[1].real

    return jax.jacfwd(entry)(0.0), jax.grad(entry)(0.0)


@pytest.mark.parametrize(
    "matrix",
    [0 * A, 1e-5 * A, 150 * A, 5 * A - 5 * np.outer(A @ X, X.conj()) / np.vdot(X, X)],
    ids=["zero", "tiny", "many substeps", "dark state"],
)
def test_derivatives_match_scipy(matrix):
    exact = (expm_frechet(matrix, DIRECTION)[1] @ X)[1].real
    np.testing.assert_allclose(both_modes(matrix), exact, rtol=1e-11)


def test_second_derivative_at_a_zero_exponent():
    second = jax.jit(jax.hessian(lambda s: act(s * DIRECTION, jnp.asarray(X)).real))(0.0)
    np.testing.assert_allclose(second, (DIRECTION @ DIRECTION @ X).real, rtol=1e-12)


def test_derivative_out_of_reach_is_nan():
    assert np.isnan(both_modes(3000 * A)).all()


def test_gradient_of_a_batch():
    matrices = np.array([0, 0.1, 20])[:, None, None] * A

    def total(s):
        return jax.vmap(act, (0, None))(matrices + s * DIRECTION[None], X)[:, 1].real.sum()

    exact = sum((expm_frechet(matrix, DIRECTION)[1] @ X)[1].real for matrix in matrices)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.0), exact, rtol=1e-11)
