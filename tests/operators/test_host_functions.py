import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.special

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz
from jaxmagnus.operators.functions import as_signal
from jaxmagnus.operators.host_functions import sample_host_functions

KNOTS = np.linspace(0, 2, 301)
TIMES = np.sort(np.random.default_rng(0).uniform(0, 2, 500))


def gated(t):
    return math.cos(3 * t) if 0.3 <= t < 1.1 else 0.5


@pytest.mark.parametrize(
    ("function", "jumps", "atol"),
    [
        (lambda t: np.exp(4e3j * t) * scipy.special.jv(2, t), [], 1e-10),
        (gated, [0.3, 1.1], 1e-12),
        (lambda t: 1j if t > 1.5 else 0, [1.5], 1e-12),
        (scipy.interpolate.interp1d(KNOTS, np.cos(KNOTS**3)), [], 1e-10),
        (lambda t: np.sum(np.cos(np.arange(17) * t)), [], 1e-11),
        (lambda t: math.sqrt(t), [], 1e-11),
        (lambda t: np.float32(np.cos(t)), [], 1e-6),
    ],
    ids=["carrier", "if", "complex", "kinks", "sum", "root", "single"],
)
def test_samples_follow_the_function_and_declare_its_jumps(function, jumps, atol):
    sampled = sample_host_functions(as_signal(function), np.array([0.0, 2.0]))
    expected = np.array([function(t) for t in TIMES])
    found = jax.jit(lambda signal: signal(TIMES))(sampled)
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)
    assert np.iscomplexobj(found) == np.iscomplexobj(expected)
    np.testing.assert_allclose([] if sampled.edges is None else sampled.edges, jumps, rtol=1e-15)


def final(height, function=gated, ts=(0, 2)):
    gen = jm.Liouvillian(height * jm.modulated(function, sx))
    return jm.mesolve(gen, [1, 0], ts, observables=[sz], method=jm.Magnus(3, 0.02)).expects[0, -1]


@pytest.mark.slow
def test_a_run_and_its_derivative_in_anything_else():
    area = scipy.integrate.quad(gated, 0, 2, points=[0.3, 1.1])[0]
    found = jax.jit(jax.value_and_grad(final))(0.7)
    expected = np.cos(1.4 * area), -2 * area * np.sin(1.4 * area)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_a_memory_reads_the_function_before_the_run():
    def states(cos):
        gen = jm.Liouvillian(
            sz, [jm.Bath(jm.modulated(cos, sm), jm.Lorentzian(1.0), memory=jm.Redfield())]
        )
        return gen(1.5)

    np.testing.assert_allclose(states(math.cos), states(jnp.cos), rtol=0, atol=1e-9)


def test_an_operator_is_evaluated_outside_a_run():
    np.testing.assert_allclose(jm.modulated(gated, sx)(0.5), math.cos(1.5) * sx, rtol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jax.grad(lambda w: final(1, lambda t: np.cos(w * t)))(1.0), "differentiated"),
        (lambda: jax.grad(lambda w: final(1, lambda t: w * math.cos(t)))(1.0), "differentiated"),
        (lambda: jax.jit(lambda w: final(1, lambda t: w * math.cos(t)))(1.0), "differentiated"),
        (lambda: jax.jit(lambda ts: final(1, ts=ts))(np.arange(2.0)), "`ts` is traced"),
        (lambda: jax.grad(lambda t: as_signal(gated)(t).real)(1.0), "has no derivative"),
        (lambda: final(1, lambda t: np.sin(t) * sx), "one number"),
        (lambda: final(1, lambda t: 1.0 if t < 1 else None), "not finite at t = 1"),
        (lambda: final(1, lambda t: np.random.default_rng(int(1e12 * t)).random()), "random"),
    ],
)
def test_what_cannot_be_sampled_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
