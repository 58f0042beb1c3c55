"""The measured models on which trajectories are timed."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxmagnus as jm
from jaxmagnus.examples import EXAMPLES, Problem, sm, sx


def lowering(levels: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def leaking_cavity() -> Problem:
    """QuTiP's tutorial on homodyne detection: a coherent state leaks from 20 levels."""
    a = lowering(20)
    ket = np.cumprod(np.append(1, 2 / np.sqrt(np.arange(1.0, 20))))
    gen = jm.Liouvillian(10 * np.pi * a.T @ a, detectors=[jm.Homodyne(a)])
    return Problem(gen, ket / np.linalg.norm(ket), np.linspace(0, 1, 401), {"x": a + a.T})


def one_long_path() -> Problem:
    """A slowly driven qubit, from its ground state, that is watched through a cavity."""
    a, excited = np.kron(np.eye(2), lowering(4)), np.kron(sm.T @ sm, np.eye(4))
    H = 0.2 * a.T @ a @ excited + 0.2j * (a - a.T) + 0.004 * np.kron(sx, np.eye(4))
    gen = jm.Liouvillian(H, detectors=[jm.Homodyne(a)])
    return Problem(gen, np.eye(8)[4], np.linspace(0, 750, 7501), {"excited": excited})


class Workload(NamedTuple):
    """A problem, its number of trajectories, and QuTiP's steps per save for a first try."""

    build: Callable[[], Problem]
    trajectories: int
    peer_substeps: int


WORKLOADS = {
    "qubit": Workload(EXAMPLES["qubit"], 16384, 3),
    "driven-atoms": Workload(EXAMPLES["driven-atoms"], 16384, 8),
    "cavity": Workload(EXAMPLES["cavity"], 4096, 6),
    "leaking-cavity": Workload(leaking_cavity, 500, 32),
    "squeezing": Workload(EXAMPLES["squeezing"], 4096, 90),
    "readout": Workload(EXAMPLES["readout"], 512, 18),
    "one-long-path": Workload(one_long_path, 1, 8),
}


@functools.cache
def problem(workload: str) -> Problem:
    return WORKLOADS[workload].build()


def sample(workload: str, gen: jm.Liouvillian | None = None, **options: object) -> jm.Result:
    """The call that is timed: the problem's own saves and first observable, and no states."""
    own, ket, ts, observables = problem(workload)
    call: dict = {"trajectories": WORKLOADS[workload].trajectories, "keep": ("expects",)} | options
    X = next(iter(observables.values()))
    return jm.smesolve(gen or own, ket, ts, key=jax.random.key(0), observables=[X], **call)
