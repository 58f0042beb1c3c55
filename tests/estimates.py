"""Random models that try an error estimate hard, with their solutions from outside the library."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import jaxmagnus as jm
from tests.reference import (
    RandomModel,
    dissipator,
    random_hermitian,
    random_matrix,
    random_state,
    solve_matrix_ode,
)


def stiff(rng):
    """Three levels, with rates from 1e-4 to 1e7. The reference has 40 digits."""
    rates, end = 10 ** rng.uniform(-4, 7, 3), 10 ** rng.uniform(-1, 2)
    H, rho = random_hermitian(rng, 3, 10 ** rng.uniform(-2, 3)), random_state(rng, 3)
    jumps = [random_matrix(rng, 3) * (rng.random((3, 3)) < 0.3) * rate**0.5 for rate in rates]
    with mpmath.workdps(40):
        exactly = np.vectorize(mpmath.mpc)
        own, one = [exactly(J) for J in jumps], np.eye(3)
        G = -1j * exactly(H) - sum(np.conj(J).T @ J for J in own) / 2
        A = np.kron(G, one) + np.kron(one, np.conj(G)) + sum(np.kron(J, np.conj(J)) for J in own)
        step, states = (
            mpmath.expm(mpmath.matrix((A * (end / 2)).tolist())),
            [mpmath.matrix(rho.ravel())],
        )
        states += [step * states[0], step * (step * states[0])]
        exact = np.array([x.tolist() for x in states], complex).reshape(3, 3, 3)
    return jm.Liouvillian(H, jump_ops=jumps), rho, np.linspace(0, end, 3), exact


def smooth(rng):
    """Time dependence in H, L and J, at random scales."""
    gamma, scale, end = np.exp(rng.uniform(np.log([0.3, 0.3, 1]), np.log([20, 20, 15])))
    model = RandomModel.draw(int(rng.integers(2**31)))
    model.gamma, model.omega, model.H0 = gamma, rng.uniform(-8, 8), scale * model.H0
    ts = np.linspace(0, end, 4)
    return model.generator(), model.rho0, ts, model.master_equation(ts)


def _cusp(shape, t):
    return jnp.abs(t - shape[0]) ** shape[1]


def singular(rng, n=3):
    """A drive |t − t₀|^p with p from 0.1 to 1.5, whose cusp is not declared."""
    shape = np.array([rng.choice([0, rng.uniform(0.2, 1.8)]), rng.uniform(0.1, 1.5)])
    H, drive, J = (*(random_hermitian(rng, n) for _ in range(2)), random_matrix(rng, n, 0.5))
    rho, ts = random_state(rng, n), np.linspace(0, 2, 4)

    def field(t, rho):
        total = H + abs(t - shape[0]) ** shape[1] * drive
        return -1j * (total @ rho - rho @ total) + dissipator(J, rho)

    exact = {0.0: rho}
    for span in itertools.pairwise(np.unique([*ts, shape[0]])):
        exact[span[1]] = solve_matrix_ode(field, exact[span[0]], span)[-1]
    signal = jax.tree_util.Partial(_cusp, shape)
    gen = jm.Liouvillian(H + jm.modulated(signal, drive), jump_ops=[J])
    return gen, rho, ts, np.array([exact[t] for t in ts])


def ladder(rng, n=24):
    """A damped anharmonic oscillator, under a steady drive."""
    return _oscillator(rng, n, rng.uniform(-2, 2), None)


def driven_ladder(rng, n=12):
    """The same under a periodic drive, slow or fast."""
    frequency = 10 ** rng.uniform(0, 2)
    return _oscillator(rng, n, frequency, frequency * rng.uniform(0.9, 1.1))


def _oscillator(rng, n, frequency, carrier):
    a = np.diag(np.sqrt(np.arange(1.0, n)), 1)
    H = frequency * a.T @ a + rng.uniform(0, 0.5) * a.T @ a.T @ a @ a
    drive = complex(*rng.normal(size=2)) * a
    drive, J = drive + drive.conj().T, 10 ** rng.uniform(-1, 0.3) * (a + 0.2j * a @ a)
    psi, ts = (
        np.asarray(jm.ops.coherent(n, rng.uniform(0, 1.5))),
        np.linspace(0, rng.uniform(0.3, 2), 7),
    )

    def field(t, rho):
        total = H + drive * (1 if carrier is None else np.cos(carrier * t))
        return -1j * (total @ rho - rho @ total) + dissipator(J, rho)

    term = drive if carrier is None else jm.modulated(jm.Fourier(2 * np.pi / carrier, [1.0]), drive)
    exact = solve_matrix_ode(field, np.outer(psi, psi.conj()), ts)
    return jm.Liouvillian(H + term, jump_ops=[J]), psi, ts, exact


KINDS = {kind.__name__: kind for kind in (stiff, smooth, singular, ladder, driven_ladder)}


def outcome(kind, seed, method=None):
    """The true error, its estimate and the tolerance, for one model at a random tolerance."""
    rng = np.random.default_rng([seed, len(kind)])
    gen, state, ts, exact = KINDS[kind](rng)
    tol = float(10.0 ** -rng.integers(4, 10))
    result = jm.mesolve(gen, state, ts, method=(method or jm.Auto)(tol=tol))
    error = np.linalg.norm(result.states - exact, axis=(1, 2)).max()
    return error, float(result.error_estimate), tol
