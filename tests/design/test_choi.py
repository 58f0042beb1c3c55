import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import jaxmagnus as jm
from jaxmagnus.design.choi import Choi
from tests.reference import finite_difference, random_hermitian, random_matrix

LOWER = np.diag([1, 2**0.5], 1)
A, B = np.kron(LOWER, np.eye(3)), np.kron(np.eye(3), LOWER)
IDLE = 3 * A.T @ A + 2 * B.T @ B - 0.6 * A.T @ A.T @ A @ A + 0.4j * (A.T @ B - B.T @ A)
# The J†J of the second joins levels that H, without its coupling, leaves apart.
JUMPS = [0.3 * A, 0.2 * A + 0.4j * B]
QUBITS, TS = np.eye(9)[:, [0, 1, 3, 4]], np.array([0.5, 2.0])
TARGET = expm(1j * random_hermitian(np.random.default_rng(0), 4))


def model(H, control, height=1.0):
    pulse = jm.Spline([0.5, 1.0, 2.0], height * np.array([0.0, 1.0, -0.5]))
    return jm.Liouvillian(H + jm.modulated(pulse, control), jump_ops=JUMPS)


def by_scipy(H, control, basis):
    pulse = model(H, control).H.signals[0]
    times, values = np.asarray(pulse.times), np.asarray(pulse.values)
    shape = CubicSpline(times, values, bc_type="natural")

    def slope(t, flat):
        X, G = flat.reshape(4, 4, 9, 9), -1j * (H + shape(t) * control)
        G = G - sum(J.conj().T @ J for J in JUMPS) / 2
        return (G @ X + X @ G.conj().T + sum(J @ X @ J.conj().T for J in JUMPS)).ravel()

    start = np.einsum("ai,bj->ijab", basis, basis.conj()).astype(complex)
    end = solve_ivp(slope, TS, start.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    ideal = basis @ TARGET
    undone = ideal.conj().T @ end.reshape(start.shape) @ ideal
    return 1 - (np.einsum("ijij", undone) + np.einsum("iijj", undone)).real / 20


@pytest.mark.parametrize("H", [IDLE, IDLE.real], ids=["coupled", "joined by a jump"])
def test_a_gate_that_only_loses_excitations_takes_one_small_run(H):
    basis = QUBITS.astype(complex)
    basis[:, 1:3] = basis[:, 1:3] @ np.linalg.qr(random_matrix(np.random.default_rng(1), 2))[0]
    gen = model(H, A.T @ A)
    assert Choi.of(gen, basis + 1e-17, TS, None).gen.dim == 13
    found = jm.costs.gate_infidelity(gen, TARGET, TS, subspace=basis)
    np.testing.assert_allclose(found, by_scipy(H, A.T @ A, basis), rtol=0, atol=2e-8)


def test_a_drive_reaches_every_level_even_at_zero_amplitude():
    assert Choi.of(model(IDLE, A + A.T, 0.0), QUBITS, TS, None) is None
    found = jm.costs.gate_infidelity(model(IDLE, A + A.T), TARGET, TS, subspace=QUBITS)
    np.testing.assert_allclose(found, by_scipy(IDLE, A + A.T, QUBITS), rtol=0, atol=2e-8)


def test_a_traced_matrix_keeps_its_zeros():
    def probe(x):
        assert Choi.of(model(IDLE + x * (A + A.T), A.T @ A), QUBITS, TS, None) is None
        return x

    jax.eval_shape(probe, 0.0)


def test_a_term_without_its_conjugate_is_still_refused():
    with pytest.raises(ValueError, match="Hermitian"):
        jm.costs.gate_infidelity(model(IDLE.real, A.T @ B), TARGET, TS, subspace=QUBITS)


@pytest.mark.slow
def test_the_gradient_in_a_pulse_of_zero_and_in_the_target():
    def cost(x):
        target = TARGET * jnp.exp(1j * x * np.arange(4))[None]
        return jm.costs.gate_infidelity(model(IDLE, A.T @ A, x), target, TS, subspace=QUBITS)

    exact = finite_difference(cost, 0.0)
    np.testing.assert_allclose(jax.jit(jax.grad(cost))(0.0), exact, rtol=0, atol=1e-6)
