import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz
from jaxmagnus.operators.dense import Dense
from tests.model.baths import EXCITED, PLUS, exact_decay, heom, lorentzian_environment, qubit
from tests.reference import (
    brownian_path,
    dag,
    dissipator,
    random_hermitian,
    random_matrix,
    random_state,
)

TS = np.linspace(0, 3, 7)
TWO_LEVELS = jm.Pseudomode(2)


@pytest.mark.parametrize("kernel", [(0.5, 5.0, 1.0), (2.0, 1.0, 3.0), (0.5, 5.0, 0.0)])
def test_exact_decay(kernel):
    result = jm.mesolve(qubit(TWO_LEVELS, *kernel), PLUS, TS)
    np.testing.assert_allclose(result.states, exact_decay(TS, *kernel), rtol=0, atol=1e-12)


def test_revival_past_the_zero_crossing():
    states = jm.mesolve(qubit(TWO_LEVELS, 1.0, 5.0, 5.0), EXCITED, TS).states
    expected = np.exp(-TS) * (np.cos(1.5 * TS) + np.sin(1.5 * TS) / 3) ** 2
    np.testing.assert_allclose(states[:, 0, 0], expected, rtol=0, atol=1e-12)


def test_markov_limit_and_units():
    states = jm.mesolve(qubit(TWO_LEVELS, gamma=1e7), EXCITED, TS).states
    np.testing.assert_allclose(states[:, 0, 0], np.exp(-TS), rtol=0, atol=3e-7)
    fast = qubit(TWO_LEVELS, 0.5e9, 5e9, 1e9, H=2.5e9 * sz)
    np.testing.assert_allclose(
        jm.mesolve(fast, PLUS, TS / 1e9).states, exact_decay(TS), rtol=0, atol=1e-12
    )


def test_the_bath_starts_at_zero():
    start = PLUS * np.exp([2.5j, -2.5j])  # turns into PLUS by t = 0
    states = jm.mesolve(qubit(TWO_LEVELS), start, np.append(-1.0, TS[1:])).states
    np.testing.assert_allclose(states[1:], exact_decay(TS[1:]), rtol=0, atol=1e-12)


def test_a_later_start_needs_the_mode():
    gen = qubit(TWO_LEVELS)
    later = jm.mesolve(gen, jm.mesolve(gen, PLUS, TS), TS + 3)
    np.testing.assert_allclose(later.states, exact_decay(TS + 3), rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="starts after t = 0 from a state of the system alone"):
        jm.mesolve(gen, PLUS, TS + 3)
    enter = jax.jit(lambda ts: gen.for_run(ts).enter(ts[0], jnp.eye(2, dtype=complex) / 2))
    np.testing.assert_array_equal(enter(TS), np.diag([0.5, 0, 0.5, 0]))
    with pytest.raises(Exception, match="starts after t = 0"):
        enter(TS + 3).block_until_ready()


def test_a_full_top_level_warns():
    with pytest.warns(jm.AccuracyWarning, match=r"top level.*baths\[0\].*`levels` = 2"):
        jm.mesolve(qubit(TWO_LEVELS, L=sx), EXCITED, TS)


def test_too_many_modes_are_refused():
    bath = jm.Bath(sx, jm.Exponentials(np.ones(8), np.arange(1, 9)), memory=jm.Pseudomode(10))
    with pytest.raises(MemoryError, match=r"8 pseudomodes \(n = 200,000,000\).*fewer `levels`"):
        jm.mesolve(jm.Liouvillian(sz, baths=[bath]), EXCITED, TS)


@pytest.mark.slow
def test_heom_on_a_driven_qubit():
    H = 1.1 * sz + 0.4 * sx
    states = jm.mesolve(qubit(jm.Pseudomode(9), 0.8, 1.7, H=H, L=sx), EXCITED, TS).states
    expected = heom(H, sx, lorentzian_environment(0.8, 1.7), np.diag(EXCITED), TS, 12)
    np.testing.assert_allclose(states, expected, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_heom_on_a_random_three_level_system():
    rng = np.random.default_rng(1)
    H, drive, L = (random_hermitian(rng, 3, scale) for scale in (1.5, 0.5, 0.6))
    rho0 = random_state(rng, 3)
    gen = qubit(jm.Pseudomode(6), 1.2, 0.9, H=H + jm.modulated(jnp.sin, drive), L=L)
    states = jm.mesolve(gen, rho0, TS, method=jm.Magnus(2, dt=0.05)).states
    expected = heom(
        (H, drive, lambda t: np.sin(t)), L, lorentzian_environment(1.2, 0.9), rho0, TS, 9
    )
    np.testing.assert_allclose(states, expected, rtol=0, atol=1e-6)


def test_several_modes_beside_another_bath():
    rng = np.random.default_rng(2)
    H, X = random_hermitian(rng, 2), random_hermitian(rng, 2)
    L, L1, K, J = (random_matrix(rng, 2) for _ in range(4))
    c, w, t = [0.3, 0.5, 0.2], [1 + 2j, 0.5 - 1j, 2 + 0j], 0.4
    baths = [
        jm.Bath(L + jm.modulated(jnp.sin, L1), jm.Exponentials(c[:2], w[:2]), memory=TWO_LEVELS),
        jm.Bath(J, memory=jm.Explicit(J / 2)),
        jm.Bath(K, jm.Exponentials(c[2:], w[2:]), memory=jm.Pseudomode(3)),
    ]
    gen, rho = jm.Liouvillian(H, baths=baths), random_state(rng, 24)
    modes = np.eye(12)
    lowering = [np.kron(sm.T, np.eye(6)), np.kron(np.kron(np.eye(2), sm.T), np.eye(3))]
    lowering.append(np.kron(np.eye(4), np.diag([1, 2**0.5], 1)))
    total, expected = np.kron(H, modes), dissipator(np.kron(J, modes), rho)
    for a, coupling, ck, wk in zip(lowering, [L + np.sin(t) * L1] * 2 + [K], c, w, strict=True):
        emission, a = np.sqrt(ck) * np.kron(coupling, a.T), np.kron(np.eye(2), a)
        total = total + wk.imag * a.T @ a + emission + dag(emission)
        expected = expected + 2 * wk.real * dissipator(a, rho)
    expected = expected - 1j * (total @ rho - rho @ total)
    A = jax.jit(lambda gen: gen(t))(gen)
    np.testing.assert_allclose(A @ rho.ravel("F"), expected.ravel("F"), rtol=0, atol=1e-13)
    prepared = gen.for_run(TS).for_run(TS)
    assert (prepared.dim, prepared.system_dim) == (24, 2)
    reduced = np.einsum("iaja->ij", rho.reshape(2, 12, 2, 12))
    np.testing.assert_allclose(prepared.leave(t, rho), reduced, rtol=0, atol=1e-15)
    np.testing.assert_array_equal(prepared.lift(t, Dense(X)).dense(), np.kron(X, modes))


@pytest.mark.slow
def test_gradients_in_a_batch_down_to_zero_strength():
    def population(x):
        method = jm.Magnus(1, substeps=1)
        return jm.mesolve(qubit(TWO_LEVELS, *x), PLUS, [0, 3], method=method).states[1, 0, 0].real

    def expected(x):
        return [
            (exact_decay([3], *(x + h)) - exact_decay([3], *(x - h)))[0, 0, 0].real / 2e-5
            for h in 1e-5 * np.eye(3)
        ]

    points = np.array([[0.5, 4.0, 1.0], [0.5, 4.0, 0.0]])
    gradients = jax.jit(jax.vmap(jax.grad(population)))(points)
    np.testing.assert_allclose(gradients, [expected(x) for x in points], rtol=0, atol=1e-8)


@pytest.mark.slow
def test_measured_trajectories_match_the_model_written_out():
    one, a, noise = np.eye(2), np.kron(np.eye(2), sm.T), brownian_path(0, 4, 1, 30, 3.0)
    emission = 0.5 * np.kron(sm, sm)
    joint = jm.Liouvillian(
        np.kron(2.5 * sz, one) + 5 * a.T @ a + emission + emission.T,
        jump_ops=[a],
        detectors=[jm.Homodyne(np.kron(0.7 * sz, one), 0.8)],
    )
    expected = jm.smesolve(joint, np.kron(PLUS, [1, 0]), TS, noise=noise)
    gen = qubit(TWO_LEVELS, detectors=[jm.Homodyne(0.7 * sz, 0.8)])
    result = jm.smesolve(gen, PLUS, TS, noise=noise, observables=[sx])
    reduced = np.einsum("btiaja->btij", np.reshape(expected.states, (4, 7, 2, 2, 2, 2)))
    np.testing.assert_allclose(result.states, reduced, rtol=0, atol=1e-12)
    np.testing.assert_allclose(
        result.expects[:, 0], 2 * reduced[..., 0, 1].real, rtol=0, atol=1e-12
    )
    np.testing.assert_allclose(result.record, expected.record, rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.final_state, expected.final_state, rtol=0, atol=1e-12)
