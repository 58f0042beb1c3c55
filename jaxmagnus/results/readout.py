"""Packed, integrated states as the user's states and expectations."""

import jax
from jaxtyping import Array, Complex, Float, Inexact

from jaxmagnus.algebra.packing import pack, unpack
from jaxmagnus.algebra.products import matmul
from jaxmagnus.model.generator import AbstractGenerator


def user_states(
    gen: AbstractGenerator, ts: Float[Array, " times"], states: Float[Array, "times n*n"]
) -> Complex[Array, "times m m"]:
    """The density matrices that the user sees."""
    return jax.vmap(gen.leave)(ts, unpack(states))


def expectations(
    gen: AbstractGenerator,
    t: Float[Array, ""],
    observables: Complex[Array, "parts observables m m"],
    states: Float[Array, "*chunks n*n batch"],
) -> Inexact[Array, "*chunks observables batch"]:
    """Tr[Xρ] for each observable, without unpacking any state."""
    rows = pack(jax.vmap(jax.vmap(lambda X: gen.lift(t, X)))(observables))
    return join_parts(jax.vmap(lambda part: matmul(part, states))(rows))


def join_parts(values: Float[Array, "parts ..."]) -> Array:
    """Expectations, from those of the parts that `as_observables` gives."""
    return values[0] if len(values) == 1 else values[0] + 1j * values[1]
