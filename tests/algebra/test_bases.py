import jax
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz
from tests.reference import RandomModel, dag, random_matrix


def combine(numbers, basis):
    return sum(np.tensordot(c, S, c.ndim) for c, S in zip(numbers, basis, strict=True))


def distance_from_the_papers_span(S):
    H, D, _ = jm.lie.superoperator_basis(round(len(S) ** 0.5))
    columns = np.concatenate([H.reshape(-1, S.size), D.reshape(-1, S.size)]).T
    fit = columns @ np.linalg.lstsq(columns, np.ravel(S))[0]
    return np.linalg.norm(fit - np.ravel(S)) / np.linalg.norm(S)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_the_basis_is_hermitian_and_orthonormal(n):
    F = np.asarray(jm.lie.hermitian_basis(n))
    np.testing.assert_allclose(F, dag(F), rtol=1e-12)
    np.testing.assert_allclose(np.einsum("jab,lba->jl", F, F), np.eye(n * n), rtol=0, atol=1e-15)
    # The printed F₀ = I/n would have the squared norm 1/n.
    np.testing.assert_allclose(F[0], np.eye(n) / np.sqrt(n), rtol=1e-12)


def test_the_superoperators_are_the_papers_kronecker_products():
    F, one = np.asarray(jm.lie.hermitian_basis(3)), np.eye(3)
    H, D, K = map(np.asarray, jm.lie.superoperator_basis(3))
    for j, Fj in enumerate(F[1:]):
        np.testing.assert_allclose(
            H[j], -1j * (np.kron(one, Fj) - np.kron(Fj.conj(), one)), rtol=1e-12
        )
        np.testing.assert_allclose(K[j + 1], np.kron(one, Fj) + np.kron(Fj.conj(), one), rtol=1e-12)
        for l, Fl in enumerate(F[1:]):
            losses = np.kron(one, Fl @ Fj) + np.kron(Fj.conj() @ Fl.conj(), one)
            np.testing.assert_allclose(
                D[j, l], np.kron(Fl.conj(), Fj) - losses / 2, rtol=0, atol=1e-15
            )


def test_any_matrix_is_rebuilt_from_its_coefficients():
    S = random_matrix(np.random.default_rng(0), 9)
    rebuilt = combine(jm.lie.coefficients(S), jm.lie.superoperator_basis(3))
    np.testing.assert_allclose(rebuilt, S, rtol=0, atol=1e-15)


def test_the_generator_lies_in_the_papers_span():
    A = jax.jit(RandomModel.draw(2, detectors=[jm.Homodyne]).generator().__call__)(0.4)
    H, D, K = map(np.asarray, jm.lie.coefficients(A))
    assert max(abs(K).max(), abs(H.imag).max(), abs(D - dag(D)).max()) < 1e-14
    assert distance_from_the_papers_span(A) < 1e-14


def test_the_measurement_needs_the_anticommutators():
    gen = jm.Liouvillian(sx, detectors=[jm.Homodyne(sz)])
    B = jm.lie.diffusion(gen, 0.0)[0]
    assert distance_from_the_papers_span(B) == pytest.approx(0.5**0.5)
    # 𝔹 = {σz, ·} − m, and m = 2 in the excited state, which brings in j = 0.
    H, D, K = jm.lie.coefficients(jm.lie.diffusion(gen, 0.0, [1, 0])[0])
    np.testing.assert_allclose(K, [-(2**0.5), 0, 0, 2**0.5], rtol=0, atol=1e-15)
    assert max(abs(H).max(), abs(D).max()) < 1e-15


def test_coefficients_show_a_negative_rate_and_its_derivative():
    def rate(f):
        gen = jm.Liouvillian(sz, baths=[jm.Bath(sm, memory=jm.Explicit(f * sm))])
        return jm.lie.coefficients(gen(0.0)).D.trace().real

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(rate))(-0.3), [-0.6, 2], rtol=1e-12)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"`superoperator` must have shape \(n², n²\)"):
        jm.lie.coefficients(np.eye(3))
    with pytest.raises(MemoryError, match="`n` = 40"):
        jm.lie.superoperator_basis(40)
