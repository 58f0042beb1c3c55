import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmagnus.backends.loops import repeat


@pytest.mark.parametrize("bound", [7, 32, 50])
def test_bounded_loop_and_its_gradient(bound):
    def power(x, count):
        return repeat(lambda _, y: y * x, jnp.ones(()), count, bound)

    value, gradient = jax.jit(jax.value_and_grad(power))(1.1, 7)
    np.testing.assert_allclose([value, gradient], [1.1**7, 7 * 1.1**6], rtol=1e-12)
