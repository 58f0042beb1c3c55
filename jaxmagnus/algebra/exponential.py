"""The one place that calls `jax.scipy.linalg.expm`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxmagnus.algebra.products import matmul, one_norm
from jaxmagnus.support.tracing import batch_max

# Norms below which JAX's Padé approximants are accurate with no squaring (Higham's θ₁₃ and θ₇).
_PADE_REACH = {64: 5.3, 32: 3.9}
_MAX_SQUARINGS = 48


@jax.jit
def expm(exponent: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The matrix exponential, accurate at any 1-norm up to 1e15 and NaN beyond it.

    JAX's own scaling rounds the number of squarings down, which costs eight digits at norm 10,
    and gives up at norm 1e6. So it is handed a matrix that needs none.
    """
    squarings = halvings(one_norm(exponent), _PADE_REACH[jnp.finfo(exponent.dtype).bits])
    scaled = exponent * jnp.ldexp(jnp.ones((), exponent.real.dtype), -squarings)
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        root = jax.scipy.linalg.expm(scaled, max_squarings=0)
    return square_repeatedly(root, squarings, matmul)


def halvings(norm: Float[Array, "..."], reach: float) -> Int[Array, "..."]:
    """How often `norm` must be halved to come within `reach`."""
    return jnp.maximum(jnp.frexp(norm / reach)[1], 0)


def square_repeatedly(
    matrix: Inexact[Array, "n n *batch"],
    squarings: Int[Array, " *batch"],
    product: Callable[[Array, Array], Array],
) -> Inexact[Array, "n n *batch"]:
    """Square each matrix its own number of times; this costs nothing when none needs it."""
    most = batch_max(squarings.max())
    counts = squarings[None, None]

    def square(i: Array, matrix: Array) -> Array:
        # Finished matrices are kept out of the product, where they could overflow.
        active = jnp.where(i < counts, matrix, 0)
        return jnp.where(i < counts, product(active, active), matrix)

    def visit(matrix: Array, i: Array) -> tuple[Array, None]:
        return jax.lax.cond(i < most, square, lambda _, matrix: matrix, i, matrix), None

    @jax.checkpoint
    def square_all(matrix: Array) -> Array:
        squared, _ = jax.lax.scan(visit, matrix, jnp.arange(_MAX_SQUARINGS))
        return jnp.where(counts > _MAX_SQUARINGS, jnp.nan, squared)

    return jax.lax.cond(most > 0, square_all, lambda matrix: matrix, matrix)
