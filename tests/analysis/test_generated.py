import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz
from tests.reference import RandomModel, dag, random_hermitian


def qubit(H, L=sm, gamma=2.0, omega=4.0, **extras):
    bath = jm.Bath(L, jm.Lorentzian(gamma, omega), memory=jm.Bare())
    return jm.Liouvillian(H, baths=[bath], **extras)


@pytest.mark.parametrize("double", [True, False])
def test_the_papers_qubit_commutes_until_it_is_driven(double):
    with jax.enable_x64(double):
        assert jm.lie.commutes(qubit(2.5 * sz), [0, 2])
        assert jm.lie.dimension(qubit(2.5 * sz), [0, 2]) == 2  # a rotation and a decay
        assert not jm.lie.commutes(qubit(2.5 * sz + sx), [0, 2])
        # All affine maps of the Bloch vector.
        assert jm.lie.dimension(qubit(2.5 * sz + sx), [0, 2]) == 12


def test_a_weak_bath_counts_beside_a_fast_rotation():
    """The paper's literal numbers, in rad/ns: the bath is 1e-8 of the generator."""
    assert jm.lie.dimension(qubit(25 * sz, gamma=5e-5, omega=40.0), [0, 2]) == 2
    assert not jm.lie.commutes(qubit(25 * sx, gamma=5e-5, omega=40.0), [0, 2])


def test_the_papers_modulated_coupling_keeps_the_parity_of_the_bloch_vector():
    gen = qubit(2.5 * sz, sm + jm.modulated(jm.Fourier(0.2 * np.pi, sin=[1.0]), sx))
    # gl(2) on (x, y), whose trace fixes the decay rate of z, and the shift of z.
    assert jm.lie.dimension(gen, [0, 2]) == 5


def test_generic_models_fill_their_algebras():
    rng = np.random.default_rng(0)
    H = random_hermitian(rng, 4) + jm.modulated(jnp.sin, random_hermitian(rng, 4))
    assert jm.lie.dimension(jm.Liouvillian(H), [0, 1]) == 15  # su(4)
    assert jm.lie.dimension(RandomModel.draw(0).generator(), [0, 1]) == 72  # n⁴ − n²


def test_a_subalgebra_is_found_in_a_skew_basis():
    U = np.linalg.eigh(random_hermitian(np.random.default_rng(1), 4))[1]
    raising = np.diag(np.sqrt([3.0, 4.0, 3.0]), 1)
    Jx, Jz = U @ (raising + raising.T) @ dag(U), U @ np.diag([3.0, 1, -1, -3]) @ dag(U)
    gen = jm.Liouvillian(1e9 * Jz + jm.modulated(jnp.sin, 1e6 * Jx))
    basis = jm.lie.generated_algebra(gen, [0, 1])
    assert len(basis) == 3
    assert abs(np.asarray(jm.lie.structure_constants(basis)).imag).max() < 1e-9


def test_a_short_pulse_is_seen_and_only_within_the_times():
    gen = jm.Liouvillian(sz + jm.modulated(jm.PiecewiseConstant([1, 1.0001], [3.0]), sx))
    assert not jm.lie.commutes(gen, [0, 2])
    assert jm.lie.commutes(gen, [0, 1])


def test_detectors_join_the_algebra_on_request():
    dephasing = qubit(sz, sz, detectors=[jm.Homodyne(sz)])
    decay = qubit(sz, sm, detectors=[jm.Homodyne(sz)])
    assert jm.lie.commutes(dephasing, [0, 1], measured=True)
    assert jm.lie.commutes(decay, [0, 1])
    assert not jm.lie.commutes(decay, [0, 1], measured=True)


def test_diffusion_is_the_noise_term_of_the_equation():
    model = RandomModel.draw(3, detectors=[jm.Heterodyne], moving=True)
    rho = model.rho0
    for B, (M, eta) in zip(
        jm.lie.diffusion(model.generator(), 0.3, rho), model.channels(0.3), strict=True
    ):
        kicked = np.sqrt(eta) * (M @ rho + rho @ dag(M))
        expected = kicked - np.trace(kicked) * rho
        np.testing.assert_allclose(B @ rho.ravel("F"), expected.ravel("F"), rtol=0, atol=1e-15)


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: jm.lie.dimension(qubit(x * sz), [0, 1]))(1.0)
    with pytest.raises(ValueError, match="`gen` is not finite"):
        jm.lie.commutes(qubit(sz, jm.modulated(jnp.log, sm)), [-1, 1])
    with pytest.raises(TypeError, match="`gen` must be like"):
        jm.lie.commutes(sz, [0, 1])
