import jax
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sy, sz
from tests.reference import finite_difference


def test_the_hermitian_basis_has_gell_manns_structure_constants():
    constants = np.asarray(jm.lie.structure_constants(jm.lie.hermitian_basis(3)[1:]))
    # With F = λ/√2, [F_a, F_b] = i√2 f_abc F_c. Here λ₃ and λ₈ come last.
    f = constants / (1j * 2**0.5)
    np.testing.assert_allclose(
        [f[0, 1, 6], f[2, 3, 7], f[0, 2, 5]], [1, 3**0.5 / 2, 0.5], rtol=1e-12
    )
    np.testing.assert_allclose(f, -f.swapaxes(1, 2), rtol=0, atol=1e-15)
    mirrored = jm.lie.structure_constants(jm.lie.superoperator_basis(3).H)
    np.testing.assert_allclose(mirrored, 2**0.5 * f, rtol=0, atol=1e-14)


def test_a_skew_basis_in_any_units():
    basis = np.array([1e9 * (sz + 0.5j * sm), sm, sm.T + sz])
    constants = jm.lie.structure_constants(basis)
    brackets = basis[:, None] @ basis[None] - basis[None] @ basis[:, None]
    np.testing.assert_allclose(np.tensordot(constants, basis, 1), brackets, rtol=0, atol=1e-5)


def test_structure_constants_are_differentiable():
    def constant(x):
        return jm.lie.structure_constants([x * sx, sy + x * sx, sz])[1, 2, 1].imag

    np.testing.assert_allclose(jax.grad(constant)(0.7), finite_difference(constant, 0.7), rtol=1e-8)


@pytest.mark.parametrize(
    ("basis", "message"),
    [([sx, sy], "not closed"), ([sx, 2 * sx], "not linearly"), ([sx, 0 * sx], "not linearly")],
)
def test_what_is_no_basis_of_an_algebra_is_refused(basis, message):
    with pytest.raises(ValueError, match=message):
        jm.lie.structure_constants(basis)
