import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmagnus.support.loops import repeat, repeat_exactly


@pytest.mark.parametrize("bound", [7, 32, 50])
def test_bounded_loop_and_its_gradient(bound):
    def power(x, count):
        return repeat(lambda _, y: y * x, jnp.ones(()), count, bound)

    value, gradient = jax.jit(jax.value_and_grad(power))(1.1, 7)
    np.testing.assert_allclose([value, gradient], [1.1**7, 7 * 1.1**6])


def test_exact_loop_visits_every_index():
    assert repeat_exactly(lambda i, total: total + jnp.where(i < 11, i, 0), jnp.int32(0), 11) == 55
