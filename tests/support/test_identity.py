import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sx, sz
from jaxmagnus.operators.functions import Function
from jaxmagnus.support.identity import identify

GRID = np.linspace(0, 1, 2000)


@pytest.mark.slow
def test_a_rebuilt_jitted_table_is_not_stale():
    def signal(t):
        return table(t)

    for height in 0.2, 1.0:
        table = jax.jit(lambda t, values=np.full(2000, height): jnp.interp(t, GRID, values))  # noqa: B008
        gen = jm.Liouvillian(jm.modulated(signal, sx))
        result = jm.mesolve(gen, [1, 0], [0, 1], observables=[sz], method=jm.Magnus(1, 0.5))
        assert result.expects[0, -1] == pytest.approx(np.cos(2 * height), abs=1e-12)


def in_table(x):
    values = np.where(np.arange(2000) == 1000, x, 1.0)
    return jax.jit(lambda t: jnp.interp(t, GRID, values))


def in_rule(x):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda change, value, t: x * change)
    return function


def in_callback(x):
    return lambda t: jax.pure_callback(lambda t: x * t, jax.typeof(t), t, vmap_method="expand_dims")


READABLE = [
    lambda x: lambda t: jnp.cos(x * t),
    lambda x: lambda t: jax.lax.cond(t > 0, lambda: x * jnp.sinc(t), lambda: t),
    lambda x: lambda t: jax.lax.fori_loop(0, 3, lambda _, y: in_table(x)(y), t),
    lambda x: lambda t: x * jax.random.normal(jax.random.key(0)),
    in_table,
]


@pytest.mark.parametrize("build", [*READABLE, in_rule, in_callback])
def test_only_equal_functions_share_code(build):
    first, same, other = (Function(build(x)).program for x in (1.0, 1.0, np.nextafter(1, 2).item()))
    assert first != other
    assert (first == same) == (build in READABLE)


def test_a_changed_derivative_rule_is_used():
    slope = eqx.filter_jit(lambda signal: jax.grad(signal.at)(0.0))
    assert [slope(Function(in_rule(x))) for x in (2.0, 3.0)] == [2, 3]


def test_models_differ_in_values_shapes_classes_and_settings():
    def model(detector=jm.Homodyne, efficiency=0.5, backaction=True, edges=(0, 1)):
        H = jm.modulated(jnp.cos, sx, edges=edges)
        return jm.Liouvillian(H, detectors=[detector(sz, efficiency, backaction=backaction)])

    changes = {"detector": jm.Heterodyne, "efficiency": 0.6, "backaction": False, "edges": None}
    assert identify(model()) == identify(model())
    others = {identify(model(**{name: value})) for name, value in changes.items()}
    assert len(others - {identify(model())}) == 4
