import jax
import numpy as np
import pytest
import qutip
from scipy.integrate import quad

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sy, sz
from tests.model.baths import lorentzian_environment

DRUDE = qutip.DrudeLorentzEnvironment(T=1.0, lam=0.1, gamma=2.0)


@pytest.mark.parametrize(
    "environment",
    [
        DRUDE.approximate("pade", Nk=2),
        qutip.UnderDampedEnvironment(T=0.5, lam=0.3, gamma=0.4, w0=2).approximate(
            "matsubara", Nk=2
        ),
    ],
)
def test_from_qutip_keeps_the_correlation(environment):
    lags, kernel = np.linspace(-2, 3, 11), jm.Exponentials.from_qutip(environment)
    np.testing.assert_allclose(
        kernel(lags), environment.correlation_function(lags), rtol=0, atol=1e-14
    )
    expected, _ = quad(environment.correlation_function, 0, 0.7, complex_func=True)
    np.testing.assert_allclose(kernel.integral(0.7), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.Exponentials([1, 2], [1]), r"shape \(2,\) and `rates` has \(1,\)"),
        (lambda: jm.Exponentials([], []), "one entry per exponential"),
        (lambda: jm.Exponentials([1], [-2 + 1j]), "`rates` must have positive real parts"),
        (lambda: jm.Exponentials([np.nan], [1]), "`coefficients` holds NaN"),
        (lambda: jm.Exponentials.from_qutip(DRUDE), "DrudeLorentzEnvironment.*`approximate`"),
        (
            lambda: jm.Exponentials.from_qutip(
                qutip.LorentzianEnvironment(1, 0, 1, 1).approx_by_pade(Nk=1)
            ),
            "fermionic",
        ),
        (lambda: jm.Pseudomode(1), "`levels` must be at least 2"),
        (lambda: jm.Redfield(max_pieces=0), "`max_pieces` must be at least 1"),
    ],
)
def test_wrong_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("coefficient", [-1.0, 1 + 0.1j])
def test_pseudomode_refuses_other_terms_than_lorentzians(coefficient):
    def build(c):
        return jm.Bath(sx, jm.Exponentials([1, c], [1, 2]), memory=jm.Pseudomode(3)).kernel

    for call in (build, jax.jit(build)):
        with pytest.raises(Exception, match="Pseudomode, which cannot represent this Exponentials"):
            jax.block_until_ready(call(coefficient))


def test_a_thermal_kernel_needs_a_hermitian_coupling():
    def prepare(L, environment):
        bath = jm.Bath(L, jm.Exponentials.from_qutip(environment), memory=jm.Bare())
        return jm.Liouvillian(sz, baths=[bath]).for_run(np.array([0.0, 1.0]))

    thermal, drive = DRUDE.approximate("pade", Nk=1), jm.modulated(jm.Fourier(1, [1], [1j]), sm)
    for L in (sm, sy + drive):
        with pytest.raises(ValueError, match=r"thermal.*second `Bath`"):
            prepare(L, thermal)
    prepare(sy + drive + drive.dag(), thermal)
    prepare(sm, lorentzian_environment(1.0, 2.0))


@pytest.mark.parametrize("omega", [0.0, -3.0, 3.6, 3.7, -3.7, 40.0])
def test_never_gains_follows_the_sign_of_the_rate(omega):
    w = 1 + 1j * omega
    rates = (-np.expm1(-w * np.linspace(0, 5, 5000)) / w).real
    assert jm.Lorentzian(1.0, omega).never_gains() == (rates.min() >= 0)


def test_from_qutip_drops_terms_that_cancel():
    cold = qutip.UnderDampedEnvironment(T=0, lam=0.3, gamma=0.4, w0=2)
    for combine in (True, False):
        environment = cold.approximate("matsubara", Nk=0, combine=combine)
        kernel = jm.Exponentials.from_qutip(environment)
        gen = jm.Liouvillian(sz, baths=[jm.Bath(sx, kernel, memory=jm.Pseudomode(6))])
        assert gen.for_run(np.array([0.0, 1.0])).dim == 12
        expected = environment.correlation_function(0.7)
        np.testing.assert_allclose(kernel(0.7), expected, rtol=0, atol=1e-15)
