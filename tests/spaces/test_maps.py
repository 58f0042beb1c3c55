import functools

import jax
import numpy as np
import pytest

from jaxmagnus.algebra.packing import pack
from jaxmagnus.spaces.hermitian import Hermitian, Pair, Superoperator
from jaxmagnus.spaces.ket import Ket, KetMap
from tests.operators.formats import N, every_format
from tests.reference import dag, random_matrix, random_state

FORMATS = [every_format(seed) for seed in range(3)]
RNG = np.random.default_rng(5)
close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", FORMATS[0])
def test_superoperator_acts_as_its_formula(name):
    (X, x), (L, l), (O, o) = (formats[name] for formats in FORMATS)
    A, rho = Superoperator(X + X.dag(), L.dag() @ O, (Pair(L, O, True),)), random_state(RNG, N)
    G = -1j * (x + dag(x)) - dag(l) @ o
    expected = pack(G @ rho + rho @ dag(G) + l @ rho @ dag(o) + o @ rho @ dag(l))

    @jax.jit
    def read(A, X, state):
        batch = jax.numpy.stack([state, 2 * state], axis=1)
        mean = Hermitian(N).expect(X, batch, False)
        return A.apply(state), A.apply(batch), A.adjoint().apply(state), A.dense(), mean

    image, images, transposed, matrix, mean = read(A, X, pack(rho))
    close(image, expected)
    close(images, np.outer(expected, [1, 2]))
    close(matrix @ pack(rho), expected)
    close(transposed, matrix.T @ pack(rho))
    close(mean, np.trace(x @ rho) * np.array([1, 2]))
    assert A.norm() >= np.linalg.norm(matrix, 2)


@pytest.mark.parametrize("name", FORMATS[0])
def test_ket_map_acts_as_its_formula(name):
    (X, x), (K, k), _ = (formats[name] for formats in FORMATS)
    A, space, psi = KetMap(X + X.dag(), K), Ket(N), random_matrix(RNG, N)[:, :2]

    @jax.jit
    def read(A, X, state):
        means = space.expect(X, state, False), space.expect(A.H, state, True)
        return space.unpack(A.apply(state)), space.unpack(A.dense() @ state), *means

    image, product, mean, energy = read(A, X, space.pack(psi))
    close(image, (-1j * (x + dag(x)) - k) @ psi)
    close(product, image)
    close(mean, np.diagonal(dag(psi) @ x @ psi))
    close(energy, 2 * mean.real)
