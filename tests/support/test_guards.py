import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.support.guards import caution, require


def positive(x):
    return 2 * require(x, x > 0, "`x` is {got:g}", got=x)


@pytest.mark.parametrize(
    "call",
    [
        positive,
        jax.jit(positive),
        jax.grad(positive),
        jax.jit(jax.grad(positive)),
        lambda x: jax.vmap(jax.vmap(positive))(jnp.array([[1.0, 2.0], [x, 4.0]])),
    ],
)
def test_error_names_the_value_under_any_transformation(call):
    assert np.isfinite(call(3.0)).all()
    with pytest.raises(Exception, match="`x` is -3"):
        jax.block_until_ready(call(-3.0))


def test_one_warning_for_a_whole_batch():
    check = jax.jit(jax.vmap(lambda x: caution(x > 1, "large {x:g}", x=x)))
    check(jnp.zeros(3))
    with pytest.warns(jm.AccuracyWarning, match="large 5") as caught:
        check(jnp.array([0.0, 5.0, 6.0]))
        jax.effects_barrier()
    assert len(caught) == 1
