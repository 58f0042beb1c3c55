"""The Hierarchy in every solver, with its truncation chosen for it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmagnus as jm
from benchmarks.random_baths import draw, errors
from jaxmagnus.examples import sm, sx, sz
from tests.model.baths import EXCITED, PLUS

TS = np.linspace(0, 4, 17)
H, M, OCCUPATION, LEVELS = 2.5 * sz + 0.8 * sx, 0.7 * sz + 0.3 * sm, 0.3, 12


def warm_line(memory):
    baths = [
        jm.Bath(sm, jm.Lorentzian(2.0, 5.0, 1 + OCCUPATION), memory=memory),
        jm.Bath(sm.T, jm.Lorentzian(2.0, -5.0, OCCUPATION), memory=memory),
    ]
    return jm.Liouvillian(H, baths, detectors=[jm.Homodyne(M, 0.8)])


def warm_mode():
    """The same line as a damped oscillator, and its start."""
    a, one = np.diag(np.sqrt(np.arange(1, LEVELS)), 1), np.eye(LEVELS)
    both = np.kron(H, one) + 5 * np.kron(np.eye(2), a.T @ a) + np.kron(sm, a.T) + np.kron(sm.T, a)
    jumps = [
        np.kron(np.eye(2), 2 * J) for J in ((1 + OCCUPATION) ** 0.5 * a, OCCUPATION**0.5 * a.T)
    ]
    thermal = np.diag((OCCUPATION / (1 + OCCUPATION)) ** np.arange(LEVELS))
    gen = jm.Liouvillian(both, jump_ops=jumps, detectors=[jm.Homodyne(np.kron(M, one), 0.8)])
    return gen, np.kron(np.outer(EXCITED, EXCITED), thermal / thermal.trace())


def reduced(states):
    return np.einsum("...iaja->...ij", states.reshape(*states.shape[:-2], 2, LEVELS, 2, LEVELS))


@pytest.mark.slow
def test_measured_paths_equal_those_of_a_warm_mode_on_the_same_noise():
    options = {"key": jax.random.key(0), "trajectories": 4, "method": jm.SplitMagnus(substeps=4)}
    exact = jm.smesolve(*warm_mode(), TS, **options)
    deep = jm.smesolve(warm_line(jm.Hierarchy(6)), EXCITED, TS, **options)
    np.testing.assert_allclose(deep.states, reduced(exact.states), rtol=0, atol=1e-5)
    np.testing.assert_allclose(deep.record, exact.record, rtol=0, atol=1e-5)
    chosen = jm.smesolve(warm_line(jm.Hierarchy()), EXCITED, TS, **options)
    np.testing.assert_allclose(chosen.states, reduced(exact.states), rtol=0, atol=1e-3)
    first = jm.smesolve(warm_line(jm.Hierarchy(6)), EXCITED, TS[:9], **options)
    second = jm.smesolve(warm_line(jm.Hierarchy(6)), first, TS[8:], **options)
    np.testing.assert_allclose(second.states, deep.states[:, 8:], rtol=0, atol=1e-10)


@pytest.mark.slow
def test_likelihoods_equal_those_of_a_warm_mode():
    record = np.random.default_rng(0).normal(size=(2, 1, 16)) * 4
    exact = jm.smefilter(*warm_mode(), TS / 4, record)
    for memory, atol in ((jm.Hierarchy(6), 1e-5), (jm.Hierarchy(), 1e-3)):
        found = jm.smefilter(warm_line(memory), EXCITED, TS / 4, record)
        np.testing.assert_allclose(found.log_likelihood, exact.log_likelihood, rtol=0, atol=atol)
        np.testing.assert_allclose(found.states, reduced(exact.states), rtol=0, atol=atol)


def spin_boson(memory, kernel=None, H=sz / 4 + sx / 2, **more):
    kernel = kernel or jm.DrudeLorentz(0.1, 0.5, 0.5)
    return jm.Liouvillian(H, [jm.Bath(sz, kernel, memory=memory)], **more)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 8, 9])
def test_the_default_meets_its_tolerance_on_random_baths(seed):
    error, result = errors(draw(seed))
    assert error < 2 * result.error_estimate < 2e-3


@pytest.mark.slow
def test_a_run_continues_from_a_saved_file_and_deepens(tmp_path):
    gen = spin_boson(jm.Hierarchy(), jm.Ohmic(0.1, 2.0, 1.0, 0.5))
    whole, first = jm.mesolve(gen, EXCITED, TS), jm.mesolve(gen, EXCITED, TS * 0.75)
    jm.save(first, tmp_path / "first.npz")
    second = jm.mesolve(gen, jm.load(tmp_path / "first.npz"), TS / 4 + 3)
    np.testing.assert_allclose(second.states[-1], whole.states[-1], rtol=0, atol=1e-3)
    before, after = (run.settings["hierarchy"] for run in (first, second))
    assert before["fitted_on"] == after["fitted_on"] and before["depth"] <= after["depth"]
    with pytest.raises(ValueError, match="other Hierarchy baths"):
        jm.mesolve(spin_boson(jm.Hierarchy(), jm.Lorentzian(1.0)), first, [3, 4])
    with pytest.raises(ValueError, match="but `gen` has none"):
        jm.mesolve(jm.Liouvillian(sz), first, [3, 4])
    with pytest.raises(ValueError, match="no smaller `depth`"):
        jm.mesolve(spin_boson(jm.Hierarchy(1), jm.Ohmic(0.1, 2.0, 1.0, 0.5)), first, [3, 4])
    for memory in (jm.Hierarchy(), jm.Hierarchy(2)):
        with pytest.raises(ValueError, match="by then a Hierarchy is no longer empty"):
            jm.mesolve(spin_boson(memory), EXCITED, [1, 2])


def test_a_depth_is_asked_for_where_values_are_traced():
    def solve(x):
        return jm.mesolve(spin_boson(jm.Hierarchy(), H=x * sx), EXCITED, TS).states

    with pytest.raises(ValueError, match=r"inside jit or vmap.*Hierarchy\(depth=6\)"):
        jax.jit(solve)(1.0)


@pytest.mark.slow
def test_design_control_chooses_the_truncation():
    def cost(amplitude, method, memory=None):
        gen = spin_boson(memory or jm.Hierarchy(), jm.DrudeLorentz(0.02, 1.0, 2.0), amplitude * sx)
        return 1 - jnp.real(jm.mesolve(gen, PLUS, TS / 4, method=method).states[-1].sum()) / 2

    design = jm.design_control(cost, 0.5, optax.adam(0.3), steps=8, progress=False)
    assert design.cost < 0.8 * design.history[0]
    exact = cost(design.parameters, None, jm.Hierarchy(5, terms=3))
    np.testing.assert_allclose(design.cost, exact, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_smefit_chooses_the_truncation():
    def model(p, memory=None):
        kernel = jm.DrudeLorentz(p["lam"], 1.0, 2.0)
        return spin_boson(memory or jm.Hierarchy(), kernel, sx, detectors=[jm.Homodyne(0.7 * sx)])

    ts, deep = np.linspace(0, 2, 21), jm.Hierarchy(5, terms=2)
    options = {"key": jax.random.key(0), "trajectories": 200, "method": jm.SplitMagnus(substeps=2)}
    record = jm.smesolve(model({"lam": 0.1}, deep), PLUS, ts, **options).record
    fit = jm.smefit(model, {"lam": 0.03}, PLUS, ts, record, progress=False)
    lam, spread = fit.parameters["lam"], fit.stderr["lam"]
    assert fit.converged and abs(lam - 0.1) < 3 * spread < 0.1
    below, top, above = (
        jm.smefilter(model({"lam": lam + step}, deep), PLUS, ts, record).log_likelihood.sum()
        for step in (-spread, 0, spread)
    )
    assert top - (below + above) / 2 == pytest.approx(0.5, abs=0.05)
    assert abs(above - below) < 0.2
