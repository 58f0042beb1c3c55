"""Qubits in a bath, and their solutions that share no code with the library."""

import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver
from scipy.linalg import expm

import jaxmagnus as jm
from jaxmagnus.examples import sm, sz

EXCITED, PLUS = np.array([1.0, 0.0]), np.array([1.0, 1.0]) / np.sqrt(2)


def qubit(memory, gamma=0.5, omega=5.0, strength=1.0, H=2.5 * sz, L=sm, **more):
    kernel = jm.Lorentzian(gamma, omega, strength)
    return jm.Liouvillian(H, baths=[jm.Bath(L, kernel, memory=memory)], **more)


def fmo(memory, kernel=None):
    """The FMO complex at 300 K, in rad/ps. The default kernel is the slow Drude-Lorentz term."""
    H, unit = np.diag([100.0, 160, 0, 55, 135, 210, 115]), 0.188365
    H[np.triu_indices(7, 1)] = [
        *(-87.7, 5.5, -5.9, 6.7, -13.7, -9.9, 30.8, 8.2, 0.7, 11.8, 4.3),
        *(-53.5, -2.2, -9.6, 6.0, -70.7, -17.0, -63.3, 81.1, -1.3, 39.7),
    ]
    lam, gamma, T = 35 * unit, 1 / 0.166, 300 * 0.69503 * unit
    kernel = kernel or jm.Exponentials([lam * gamma * (1 / np.tan(gamma / 2 / T) - 1j)], [gamma])
    baths = [jm.Bath(np.diag(site), kernel, memory=memory) for site in np.eye(7)]
    return jm.Liouvillian(unit * (H + H.T), baths=baths)


def exact_decay(ts, gamma=0.5, omega=5.0, strength=1.0):
    """The states of `qubit` from PLUS, from the amplitudes of its one excitation."""
    motion = np.array([[0, -1], [strength * gamma / 2, -gamma - 1j * (omega - 5)]])
    c = np.array([expm(motion * t)[0, 0] * np.exp(-5j * t) for t in ts])
    return np.array([[abs(c) ** 2, c], [c.conj(), 2 - abs(c) ** 2]]).transpose(2, 0, 1) / 2


def lorentzian_environment(gamma, omega, strength=1.0):
    c, rates = strength * gamma / 2, [gamma + 1j * omega, gamma - 1j * omega]
    return qutip.ExponentialBosonicEnvironment([c / 2, c / 2], rates, [c / 2j, -c / 2j], rates, T=0)


def heom(H, Q, environment, rho0, ts, depth):
    """QuTiP's hierarchy. H is a matrix, or (constant, drive, f)."""
    H = [qutip.Qobj(H[0]), [qutip.Qobj(H[1]), H[2]]] if isinstance(H, tuple) else qutip.Qobj(H)
    options = {"progress_bar": False, "rtol": 1e-10, "atol": 1e-12, "nsteps": 10**6}
    H = qutip.QobjEvo(H) if isinstance(H, list) else H
    solver = HEOMSolver(H, (environment, qutip.Qobj(Q)), depth, options=options)
    return np.array([state.full() for state in solver.run(qutip.Qobj(rho0), ts).states])
