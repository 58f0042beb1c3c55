"""Models and Brownian paths that the tests of the stochastic methods share, with their programs."""

import dataclasses
import functools

import jax
import numpy as np

import jaxmagnus as jm
from tests.reference import RandomModel, brownian_path, finite_difference, rms_distance, slope

TRAJECTORIES = 256
STEPS = (8, 64)

# Two detectors with time-dependent M. The models have one structure, so they compile once.
CLASHING = RandomModel.draw(1, 2, [jm.Homodyne, jm.Homodyne], moving=True)
_, _M0, _M1, _ = CLASHING.detectors[0]
COMMUTING = dataclasses.replace(
    CLASHING,
    detectors=(
        CLASHING.detectors[0],
        (jm.Homodyne, (0.5 - 0.7j) * _M0 + 0.3 * np.eye(2), (0.5 - 0.7j) * _M1, 0.6),
    ),
)
PATH = brownian_path(0, TRAJECTORIES, 2, 512, 1.0)


@functools.cache
def true_path():
    """Final states and records of COMMUTING at t = 1."""
    return COMMUTING.measured_path(1.0, PATH)


def run(model, method, path, steps, end=1.0):
    """Final states and summed records; `method` takes `substeps`."""
    noise = path.coarsen(path.dW.shape[-1] // steps)
    result = jm.smesolve(
        model.generator(), model.rho0, [0, end], noise=noise, method=method(substeps=steps)
    )
    return np.asarray(result.states[:, -1]), np.asarray(result.record[..., 0]) * end


def path_errors(method, steps):
    """The rms errors of the states and of the records."""
    found = run(COMMUTING, method, PATH, steps)
    return [rms_distance(a, b) for a, b in zip(found, true_path(), strict=True)]


def strong_orders(method):
    """The slopes of both `path_errors`."""
    errors = np.array([path_errors(method, steps) for steps in STEPS])
    slopes = slope(1 / np.array(STEPS), errors)
    print(f"\n{method(substeps=1)}: state errors {errors[:, 0]}, slope {slopes[0]:.2f}")
    return slopes


def derivatives(method, differentiate=jax.grad):
    """A derivative of two steps in H, M and η together, and its finite difference."""
    model, path = CLASHING, brownian_path(3, 4, 1, 2, 0.4)

    def loss(x):
        detector = jm.Homodyne(_M0 + x * _M1, efficiency=0.5 + x)
        gen = jm.Liouvillian((1 + x) * model.H0, detectors=[detector])
        result = jm.smesolve(gen, model.rho0, [0, 0.4], noise=path, method=method(substeps=2))
        return (result.states[:, -1, 0, 1].imag * result.record[:, 0, 0]).sum()

    return differentiate(loss)(0.2), finite_difference(loss, 0.2)
