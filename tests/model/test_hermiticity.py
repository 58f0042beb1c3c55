"""What counts of a Hamiltonian's anti-Hermitian part is its size times the length of the run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz

A = np.kron(np.eye(2), np.diag(np.sqrt(np.arange(1.0, 5)), 1))
S = np.kron(sm, np.eye(5))
FREE, HALF = 2 * np.pi * 5e9 * (A.T @ A + S.T @ S), 2 * np.pi * 1e4 * A.T @ S
TS = np.array([0, 5e-5])
FAULTS = {
    "no conjugate": FREE + HALF,
    "wrong sign": FREE + (HALF - HALF.T) / 2,
    "other strength": FREE + HALF + 0.9 * HALF.T,
    "loss": FREE - 1e4j * A.T @ A,
}


def refused(name="H"):
    return pytest.raises(ValueError, match=f"`{name}.*` must be .*Hermitian")


def turned(n, dtype, seed=0):
    U = scipy.stats.unitary_group.rvs(n, random_state=seed).astype(dtype)
    return U @ np.diag(1e4 * np.arange(1, n + 1)).astype(dtype) @ U.conj().T


@pytest.mark.parametrize("fault", FAULTS)
def test_a_weak_fault_is_refused_in_a_run_long_enough_to_feel_it(fault):
    gen = jm.Liouvillian(FAULTS[fault])
    with refused():
        jm.mesolve(gen, np.eye(10)[0], TS)
    H = np.asarray(gen.for_run(TS / 1e8).H)
    np.testing.assert_array_equal(H, H.conj().T)


def test_large_sparse_matrices_are_refused_too():
    order = np.random.default_rng(0).permutation(200)
    H = np.kron(np.eye(20), FREE + HALF)
    for matrix in H, H[order][:, order]:
        with refused():
            jm.Liouvillian(scipy.sparse.csr_array(matrix)).for_run(TS)


def test_a_missing_conjugate_is_refused_in_single_precision(single_precision):
    with refused():
        jm.Liouvillian(FREE + HALF).for_run(TS)


def test_a_weak_drive_needs_its_conjugate():
    drive = jm.modulated(lambda t: jnp.exp(-1e5j * t), HALF)
    jm.Liouvillian(FREE + drive + drive.dag()).for_run(TS)
    for H in FREE + drive + 0 * drive.dag(), FREE + HALF + drive + drive.dag():
        with refused():
            jm.Liouvillian(H).for_run(TS)


def test_what_has_no_run_length_takes_round_off_alone():
    # In these units, a run of length 1 would feel nothing.
    H = 1e-12 * (FREE + HALF)
    gen = jm.Liouvillian(H, jump_ops=[1e-4 * A, 1e-4 * S])
    with refused():
        jm.steadystate(gen)
    with refused():
        jm.spectrum(gen, [0.0], A.T, A)
    with refused():
        jm.correlation(gen, None, [0, 1], A.T, A)
    with refused("H0"):
        jm.InteractionPicture(jm.Liouvillian(FREE), H, rotating=True)
    with refused("controls"):
        jm.Feedback(lambda seen, memory: (seen.record, memory), [H], 0.1)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_round_off_is_accepted_and_taken_out(dtype):
    for n in 2, 3, 4, 8, 40:
        for seed in range(20):
            H = turned(n, dtype, seed)
            for matrix in [H, np.kron(np.eye(3, dtype=dtype), H)] + [np.float64(np.pi) * H] * (
                n > 4
            ):
                used = np.asarray(jm.Liouvillian(matrix).for_run(np.array([0, 1e9])).H)
                np.testing.assert_array_equal(used, used.conj().T)


def test_round_off_does_not_spoil_the_trace():
    H = turned(4, np.complex64).astype(complex)
    assert abs(H - H.conj().T).max() * 10 > 1e-3
    ket = scipy.linalg.expm(-5j * (H + H.conj().T))[:, 0]
    for model in H, H + jm.modulated(jm.PiecewiseConstant([0, 1], [0.0]), np.kron(sx, sz)):
        state = jm.sesolve(jm.Liouvillian(model), np.eye(4)[0], [0, 10]).states[-1]
        np.testing.assert_allclose(state, ket, rtol=0, atol=1e-8)


def test_a_traced_hamiltonian_is_checked_and_keeps_its_derivative():
    @jax.jit
    def used(H):
        return jm.Liouvillian(H).for_run(TS).H(0.0)

    H, tangent = 1e6 * turned(10, np.complex128), FREE + 1j * HALF
    value, derivative = jax.jvp(used, (H,), (tangent,))
    np.testing.assert_array_equal(value, value.conj().T)
    np.testing.assert_array_equal(derivative, tangent)
    with pytest.raises(Exception, match="`H` must be Hermitian"):
        used(FREE + HALF + 0j).block_until_ready()
