"""One row for each solver: a number that depends on three parameters and a key."""

import jax.numpy as jnp
import numpy as np

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz

TS, START = np.array([0, 0.5, 1]), np.array([0.6, 0.8j])
POINTS = np.array([[2.0, 0.7, 0.6], [1.5, -0.4, 0.9]])
RECORD = np.random.default_rng(0).normal(size=(16, 1, 2))


def qubit(x, measured=True, memory=jm.Bare):
    bath = jm.Bath(sm, jm.Lorentzian(x[0], 1.0), memory=memory())
    pulse, chirp = jm.PiecewiseConstant([0, 0.3, 1], x[1:]), x[2]
    drive = jm.modulated(pulse * (lambda t: jnp.cos(2 * chirp * t)), sm + 0.5j * sz)
    detectors = [jm.Homodyne(sm + 0.3j * sx, 0.8)] if measured else []
    return jm.Liouvillian(sz + drive + drive.dag(), [bath], detectors=detectors)


def sampled(solver, gen, key, method, start=START, trajectories=16):
    observable = np.diag(np.arange(len(start)))
    options = {"key": key, "trajectories": trajectories, "observables": [observable]}
    run = solver(gen, start, TS, method=method, **options)
    return (run.expects**2).mean() + run.mean_expects.sum()


SOLVERS = {
    "mesolve": lambda x, key: jm.mesolve(qubit(x), START, TS, observables=[sz]).expects.sum(),
    "smesolve": lambda x, key: sampled(jm.smesolve, qubit(x), key, jm.SplitMagnus(0.1)),
    "qsdsolve": lambda x, key: sampled(
        jm.qsdsolve, qubit(x, False), key, jm.CommutatorFree(dt=0.1)
    ),
    "smefilter": lambda x, key: jm.smefilter(qubit(x), START, TS, RECORD).log_likelihood.mean(),
}
