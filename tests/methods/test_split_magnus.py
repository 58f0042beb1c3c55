import dataclasses
import itertools

import jax
import numpy as np
import pytest

import jaxmagnus as jm
from tests.reference import RandomModel, brownian_path, rms_distance, slope


def commuting_pair():
    """Two different Hermitian operators with common, rotated eigenvectors."""
    model = RandomModel.draw(3)
    basis = np.linalg.qr(model.J)[0]
    spectra = [0.9, 0.9, -0.4], [0.1, -0.7, 0.6]
    detectors = [(jm.Homodyne, basis @ np.diag(d) @ basis.conj().T, None, 0.8) for d in spectra]
    return dataclasses.replace(model, detectors=tuple(detectors))


MODELS = {
    "non-normal": RandomModel.draw(1, detectors=(jm.Homodyne,)),
    "moving heterodyne": RandomModel.draw(2, detectors=(jm.Heterodyne,), moving=True),
    "two commuting": commuting_pair(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_strong_order_against_the_nonlinear_equation(name):
    model, factors = MODELS[name], [128, 64, 32, 16]
    gen = model.generator()
    path = brownian_path(0, 64, gen.channels, 2048, 1.0)
    exact, record = model.measured_path(1.0, path)
    runs = [jm.smesolve(gen, model.rho0, [0, 1], noise=path.coarsen(k)) for k in factors]
    errors = [rms_distance(run.states[:, -1], exact) for run in runs]
    assert 1.4 < slope(factors, errors) < 1.75
    finest = jm.smesolve(gen, model.rho0, [0, 1], noise=path.coarsen(8))
    assert rms_distance(finest.states[:, -1], exact) < 2e-4
    assert slope(factors, [rms_distance(run.record[..., 0], record) for run in runs]) > 1.4


@pytest.mark.slow
def test_one_step_mean_is_third_order_for_detectors_that_do_not_commute():
    model = RandomModel.draw(4, detectors=(jm.Homodyne, jm.Homodyne))
    # Gauss-Hermite nodes in all four noises give the mean with no sampling error.
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    normals = np.array(list(itertools.product(nodes, repeat=4)))[..., None]
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=4)), axis=1)
    steps, errors = [0.04, 0.02, 0.01], []
    for h in steps:
        noise = jm.Increments(normals[:, :2] * np.sqrt(h), normals[:, 2:] * np.sqrt(h / 12))
        states = jm.smesolve(model.generator(), model.rho0, [0.3, 0.3 + h], noise=noise).states
        mean = np.tensordot(weights, states[:, -1], 1)
        errors.append(np.abs(mean - model.master_equation([0.3, 0.3 + h])[-1]).max())
    assert slope(steps, errors) > 2.8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["non-normal", "two commuting"])
def test_long_steps_keep_pure_states_physical(name):
    model = MODELS[name]
    ideal = tuple((kind, M, None, 1.0) for kind, M, _, _ in model.detectors)
    gen = model.generator(detectors=ideal, J=0 * model.J, strength=1e-3)
    path = brownian_path(1, 64, gen.channels, 8, 4.0)
    states = np.asarray(jm.smesolve(gen, [0, 1, 0], [0, 4], noise=path).states)
    np.testing.assert_allclose(np.trace(states, axis1=2, axis2=3), 1, atol=1e-14, rtol=0)
    assert np.linalg.eigvalsh(states).min() > -1e-14


@pytest.mark.slow
def test_saving_more_often_changes_nothing():
    problem, path = jm.examples.qubit(), brownian_path(2, 8, 1, 40, 2.0)
    sparse, dense = (
        jm.smesolve(problem.gen, problem.rho0, np.linspace(0, 2, saves), noise=path)
        for saves in (2, 41)
    )
    np.testing.assert_allclose(sparse.states[:, -1], dense.states[:, -1], atol=1e-13, rtol=0)
    np.testing.assert_allclose(
        sparse.record[..., 0], dense.record.mean(axis=-1), rtol=0, atol=1e-13
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs out of levels")
def test_mean_of_the_cavity_matches_the_master_equation():
    gen, rho0, _, observables = jm.examples.cavity(levels=4)
    common = {"observables": [*observables.values()], "keep": ("expects",)}
    method, key, ts = jm.SplitMagnus(0.05), jax.random.key(0), [0, 1, 2]
    run = jm.smesolve(gen, rho0, ts, key=key, trajectories=2000, method=method, **common)
    exact = jm.mesolve(gen, rho0, ts, method=jm.Magnus(2, 0.05), **common).expects
    assert (np.abs(run.mean_expects - exact) <= 3 * run.expects_stderr + 1e-14).all()
