import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import cavity, sm, sx, sz
from tests.reference import (
    RandomModel,
    brownian_path,
    dissipator,
    finite_difference,
    rms_distance,
    slope,
    solve_matrix_ode,
)
from tests.sizes import largest_array

MODEL = RandomModel.draw(1, detectors=[jm.Homodyne], moving=True)
TS = np.array([0.0, 1.0])
KEY = jax.random.key(0)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_order(order):
    gen, exact, counts = MODEL.generator(), MODEL.master_equation(TS), [4, 8, 16]
    methods = (jm.CommutatorFree(order, substeps=count) for count in counts)
    errors = [abs(jm.mesolve(gen, MODEL.rho0, TS, method=m).states - exact).max() for m in methods]
    assert -slope(counts, errors) == pytest.approx(2 * order, abs=0.15)


@pytest.mark.slow
def test_adaptive_steps_meet_their_tolerance_across_a_short_pulse():
    n = 10
    a, psi = np.diag(np.sqrt(np.arange(1.0, n)), 1), np.eye(n)[2]
    H, drive = 1e6 * np.eye(n) + (a.T @ a) ** 2 / 5, 1j * (a - a.T)
    pulse = jm.modulated(jm.PiecewiseConstant([1, 1.1], [-10]), drive)
    bath = jm.Bath(a, jm.Lorentzian(2.0, 1.0), memory=jm.Bare())
    result = jm.mesolve(
        jm.Liouvillian(H + pulse, baths=[bath]), psi, [0, 2], method=jm.CommutatorFree()
    )

    def field(t, rho, height):
        f = (1 - np.exp(-(2 + 1j) * t)) / (2 + 1j)
        shifted = (a.T @ a) ** 2 / 5 + height * drive + f.imag * a.T @ a
        return -1j * (shifted @ rho - rho @ shifted) + 2 * f.real * dissipator(a, rho)

    rho = np.outer(psi, psi)
    for span, height in [((0, 1), 0), ((1, 1.1), -10), ((1.1, 2), 0)]:
        rho = solve_matrix_ode(functools.partial(field, height=height), rho, span)[-1]
    assert result.settings["method"].startswith("CommutatorFree")
    assert np.linalg.norm(result.states[-1] - rho) < 2e-8
    assert result.steps < 100  # the zero of energy costs nothing


@pytest.mark.slow
def test_adaptive_gradient_in_a_switching_time_and_at_zero_decay():
    def excited(x):
        H = jm.modulated(jm.PiecewiseConstant(jnp.array([0, x[0]]), [0.5]), sx)
        bath = jm.Bath(sm, memory=jm.Explicit(x[1] / 2 * sm))
        result = jm.mesolve(jm.Liouvillian(H, [bath]), [0, 1], [0, 2], method=jm.CommutatorFree())
        return result.states[-1, 0, 0].real

    def exact(rate):
        def field(t, rho):
            return -0.5j * (sx @ rho - rho @ sx) + rate * dissipator(sm, rho)

        return solve_matrix_ode(field, np.diag([0, 1]), TS)[-1, 0, 0].real * np.exp(-rate)

    gradient = jax.jit(jax.grad(excited))(jnp.array([1.0, 0.0]))
    np.testing.assert_allclose(
        gradient, [np.sin(1) / 2, finite_difference(exact, 0.0)], rtol=0, atol=1e-8
    )


def test_huge_exponent_beside_none():
    def final(rate):
        gen = jm.Liouvillian(0 * sz, jump_ops=[rate**0.5 * sm])
        return jm.mesolve(gen, [1, 0], TS, method=jm.CommutatorFree(substeps=1)).states[-1]

    states = jax.jit(jax.vmap(final))(jnp.array([1e5, 0]))
    np.testing.assert_allclose(states, [np.diag([0, 1]), np.diag([1, 0])], rtol=0, atol=1e-12)


def test_order_three_warns_under_strong_damping():
    gen = MODEL.generator(J=30 * MODEL.J)
    with pytest.warns(jm.AccuracyWarning, match="decay times.*order=2"):
        jm.mesolve(gen, MODEL.rho0, TS, method=jm.CommutatorFree(3, substeps=1))


@pytest.mark.slow
def test_strong_order_of_trajectories():
    path = brownian_path(0, 48, 1, 256, 1.0)
    states, records = MODEL.measured_path(1.0, path)
    gen, counts = MODEL.generator(), [8, 32]
    results = [
        jm.smesolve(
            gen, MODEL.rho0, TS, noise=path.coarsen(256 // k), method=jm.CommutatorFree(substeps=k)
        )
        for k in counts
    ]
    assert -slope(counts, [rms_distance(r.states[:, -1], states) for r in results]) > 1.4
    assert -slope(counts, [rms_distance(r.record[..., 0], records) for r in results]) > 1.4


@pytest.mark.slow
def test_trajectories_and_their_derivatives_are_those_of_split_magnus():
    M = MODEL.detectors[0][1]  # made Hermitian, so that the kicks act in its eigenbasis

    def run(gamma, kind):
        bath = jm.Bath(MODEL.L0, jm.Lorentzian(gamma, 1.0), memory=jm.Bare())
        gen = jm.Liouvillian(MODEL.H0, [bath], detectors=[jm.Homodyne(M + M.conj().T, 0.7)])
        result = jm.smesolve(gen, MODEL.rho0, TS, key=KEY, trajectories=3, method=kind(substeps=9))
        return jnp.append(result.states[:, -1], result.record)

    value, change = jax.jit(lambda x: jax.jvp(lambda x: run(x, jm.CommutatorFree), (x,), (x,)))(1.0)
    dense = functools.partial(run, kind=jm.SplitMagnus)
    np.testing.assert_allclose(value, dense(1.0), rtol=0, atol=1e-13)
    np.testing.assert_allclose(change, finite_difference(dense, 1.0), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_defaults_form_no_superoperator():
    gen, psi, _, _ = cavity(64)
    noise = brownian_path(0, 2, 1, 4, 1.0)
    assert largest_array(lambda: jm.mesolve(gen, psi, TS)) < 64 * 128**2
    assert largest_array(lambda: jm.smesolve(gen, psi, TS, noise=noise)) < 64 * 128**2


def test_dense_methods_that_cannot_fit_point_here():
    gen, psi, _, _ = cavity(200)
    with pytest.raises(MemoryError, match=r"n = 400.*CommutatorFree"):
        jm.mesolve(gen, psi, TS, method=jm.Magnus())


def test_options_of_the_other_solver_are_refused():
    gen = jm.Liouvillian(sx, detectors=[jm.Homodyne(sz)])
    with pytest.raises(ValueError, match="`tol` is for trajectories"):
        jm.mesolve(gen, [1, 0], TS, method=jm.CommutatorFree(tol=1e-3))
    with pytest.raises(ValueError, match="`order` of CommutatorFree is for mesolve"):
        jm.smesolve(gen, [1, 0], TS, key=KEY, method=jm.CommutatorFree(2, dt=0.1))
    with pytest.raises(ValueError, match="`order` must be 1, 2 or 3"):
        jm.CommutatorFree(4)
    with pytest.raises(ValueError, match="`dt` and `tol` both set the step"):
        jm.CommutatorFree(dt=0.1, tol=1e-3)
