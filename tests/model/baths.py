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
