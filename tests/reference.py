"""Random models, and solutions of them that share no code with the library."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxmagnus as jm


def random_matrix(rng, n, scale=1.0):
    """Complex, non-normal and asymmetric, with a spectral norm near `scale`."""
    return scale * (rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))) / np.sqrt(6 * n)


def random_hermitian(rng, n, scale=1.0):
    matrix = random_matrix(rng, n, scale)
    return matrix + matrix.conj().T


def random_state(rng, n):
    root = random_matrix(rng, n)
    rho = root @ root.conj().T
    return rho / np.trace(rho).real


def dag(matrix):
    return np.swapaxes(np.conj(matrix), -1, -2)


def dissipator(J, rho):
    return J @ rho @ dag(J) - (dag(J) @ J @ rho + rho @ dag(J) @ J) / 2


def slope(steps, errors):
    """The fitted power of the step in the error."""
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def finite_difference(function, x, h=1e-5):
    return (function(x + h) - function(x - h)) / (2 * h)


@dataclasses.dataclass
class RandomModel:
    """Time dependence in H, L, J and (optionally) M, one Bare bath and any detectors.

    Each detector is (kind, M0, M1, efficiency), for M(t) = M0 + sin(3t) M1.
    """

    H0: np.ndarray
    drive: np.ndarray
    L0: np.ndarray
    L1: np.ndarray
    J: np.ndarray
    rho0: np.ndarray
    detectors: tuple = ()
    gamma: float = 1.3
    omega: float = 0.9
    strength: float = 0.8

    @classmethod
    def draw(cls, seed, n=3, detectors=(), moving=False):
        """`detectors` lists kinds, jm.Homodyne or jm.Heterodyne; `moving` makes M depend on t."""
        rng = np.random.default_rng(seed)
        H0 = random_hermitian(rng, n, 1.5)
        matrices = [random_matrix(rng, n, scale) for scale in (1.0, 1.0, 0.6, 0.5)]
        rho0 = random_state(rng, n)
        drawn = tuple(
            (kind, random_matrix(rng, n), random_matrix(rng, n, 0.6) if moving else None, 0.8)
            for kind in detectors
        )
        return cls(H0, *matrices, rho0, drawn)

    def generator(self, memory=None, **changes):
        """The library's model. `changes` may replace fields, with traced values too."""
        model = dataclasses.replace(self, **changes)
        drive = jm.modulated(_carrier, model.drive)
        kernel = jm.Lorentzian(model.gamma, model.omega, model.strength)
        L = model.L0 + jm.modulated(jnp.sin, model.L1)
        return jm.Liouvillian(
            model.H0 + drive + drive.dag(),
            baths=[jm.Bath(L, kernel, memory=memory or jm.Bare())],
            jump_ops=[jm.modulated(jnp.cos, model.J)],
            detectors=[
                kind(M0 if M1 is None else M0 + jm.modulated(_wobble, M1), efficiency=eta)
                for kind, M0, M1, eta in model.detectors
            ],
        )

    def channels(self, t):
        """(M, η) of each homodyne channel."""
        found = []
        for kind, M0, M1, eta in self.detectors:
            M = M0 if M1 is None else M0 + np.sin(3 * t) * M1
            split = [M / np.sqrt(2), -1j * M / np.sqrt(2)] if kind is jm.Heterodyne else [M]
            found += [(part, eta) for part in split]
        return found

    def drift(self, t, rho):
        """dρ/dt of the master equation, for one state or a stack."""
        drive = np.exp(2j * t) * self.drive
        H = self.H0 + drive + dag(drive)
        L = self.L0 + np.sin(t) * self.L1
        w = self.gamma + 1j * self.omega
        O = self.strength * self.gamma / 2 * (1 - np.exp(-w * t)) / w * L
        change = -1j * (H @ rho - rho @ H) + dissipator(np.cos(t) * self.J, rho)
        change += L @ rho @ dag(O) - rho @ dag(O) @ L + O @ rho @ dag(L) - dag(L) @ O @ rho
        return change + sum(dissipator(M, rho) for M, _ in self.channels(t))

    def master_equation(self, ts):
        return solve_matrix_ode(self.drift, self.rho0, ts)

    def measured_path(self, end, noise):
        """Final states and summed records of the nonlinear equation on given equal steps.

        Runge-Kutta steps along a parabola with each step's ΔW and H, in Stratonovich form.
        """
        dW, levy = np.asarray(noise.dW), np.asarray(noise.levy)
        h = end / dW.shape[-1]
        rho, Y = np.tile(self.rho0, (len(dW), 1, 1)), dW.sum(axis=-1)
        for k in range(dW.shape[-1]):

            def field(x, rho, k=k):
                return self._stratonovich(
                    (k + x) * h, rho, (dW[..., k] + (6 - 12 * x) * levy[..., k]) / h
                )

            for x in (0.0, 0.5):
                k1, m1 = field(x, rho)
                k2, m2 = field(x + 0.25, rho + h / 4 * k1)
                k3, m3 = field(x + 0.25, rho + h / 4 * k2)
                k4, m4 = field(x + 0.5, rho + h / 2 * k3)
                rho = rho + h / 12 * (k1 + 2 * k2 + 2 * k3 + k4)
                Y = Y + h / 12 * (m1 + 2 * m2 + 2 * m3 + m4)
        return rho, Y

    def _stratonovich(self, t, rho, speeds):
        def trace(x):
            return np.trace(x, axis1=1, axis2=2).real[:, None, None]

        change, means = self.drift(t, rho), []
        for (M, eta), speed in zip(self.channels(t), speeds.T, strict=True):
            kicked = np.sqrt(eta) * (M @ rho + rho @ dag(M))
            m = trace(kicked)
            g = kicked - m * rho
            kicked_g = np.sqrt(eta) * (M @ g + g @ dag(M))
            change = change + g * speed[:, None, None]
            change = change - (kicked_g - m * g - trace(kicked_g) * rho) / 2
            means.append(m[:, 0, 0])
        return change, np.stack(means, axis=1)


def _carrier(t):
    return jnp.exp(2j * t)


def _wobble(t):
    return jnp.sin(3 * t)


def solve_matrix_ode(field, start, ts):
    """SciPy's solution of dX/dt = field(t, X) at `ts`, to about 1e-12."""
    start = np.asarray(start, complex)
    solution = solve_ivp(
        lambda t, y: field(t, y.reshape(start.shape)).ravel(),
        (ts[0], ts[-1]),
        start.ravel(),
        method="DOP853",
        t_eval=ts,
        rtol=1e-13,
        atol=1e-14,
    )
    return solution.y.T.reshape(len(ts), *start.shape)


def brownian_path(seed, trajectories, channels, steps, end):
    """`Increments` on equal steps over [0, end]."""
    normals = np.random.default_rng(seed).normal(size=(2, trajectories, channels, steps))
    return jm.Increments(normals[0] * np.sqrt(end / steps), normals[1] * np.sqrt(end / steps / 12))


def rms_distance(a, b):
    """The rms over the first axis of the Frobenius distance."""
    squares = np.abs(np.asarray(a) - np.asarray(b)) ** 2
    return np.sqrt(squares.reshape(len(squares), -1).sum(axis=1).mean())


def sandwich(left, right):
    """ρ → left ρ right, as a matrix on `ρ.ravel()`."""
    return np.kron(left, np.transpose(right))


def lindblad_matrix(H, jumps=()):
    """The generator on `ρ.ravel()`."""
    one = np.eye(len(H))
    G = -1j * np.asarray(H) - sum(dag(J) @ J for J in jumps) / 2
    return sandwich(G, one) + sandwich(one, dag(G)) + sum(sandwich(J, dag(J)) for J in jumps)


def assert_within_sampling_error(mean, stderr, expected):
    """Four standard errors, of a mean whose error is known to be small."""
    assert np.max(stderr) < 0.05 * max(np.abs(expected).max(), 1)
    assert np.all(np.abs(np.asarray(mean) - expected) <= 4 * np.asarray(stderr) + 1e-9)
