"""Packed, integrated states as the user's states and expectations."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.spaces.linear_map import AbstractSpace, Change
from jaxmagnus.support.nodes import Node
from jaxmagnus.support.tracing import namespace


class Observables(Node):
    """Operators to take expectations of. Neighbours with one structure are stacked in a group."""

    groups: tuple[AbstractMatrix, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    are_hermitian: bool = eqx.field(static=True)

    @staticmethod
    def of(matrices: list[AbstractMatrix], are_hermitian: bool) -> "Observables":
        """From one matrix for each observable."""

        def layout(X: AbstractMatrix) -> tuple:
            leaves, structure = jax.tree.flatten(X)
            return structure, [leaf.shape for leaf in leaves]

        runs = [list(run) for _, run in itertools.groupby(matrices, layout)]
        groups = (jax.tree.map(lambda *x: namespace(x).stack(x), *run) for run in runs)
        return Observables(tuple(groups), tuple(map(len, runs)), are_hermitian)

    @staticmethod
    def none() -> "Observables":
        """No observables."""
        return Observables((), (), True)

    @property
    def reals(self) -> int:
        """How many real numbers the expectations of one state are."""
        return sum(self.sizes) * (1 if self.are_hermitian else 2)

    def expect(
        self, space: AbstractSpace, states: Float[Array, "size *batch"], lift: Change
    ) -> Inexact[Array, "observables *batch"]:
        """The expectation of `lift(X)` for each observable X."""

        def expect(X: AbstractMatrix) -> Array:
            return space.expect(lift(X), states, self.are_hermitian)

        pairs = zip(self.groups, self.sizes, strict=True)
        found = [jax.vmap(expect, axis_size=size)(group) for group, size in pairs]
        return jnp.concatenate(found) if found else jnp.zeros((0, *states.shape[1:]), states.dtype)


def user_states(
    gen: AbstractGenerator, ts: Float[Array, " times"], states: Float[Array, "times size"]
) -> Complex[Array, "times m m"]:
    """The states that the user sees."""
    return jax.vmap(lambda t, state: gen.leave(t, gen.space.unpack(state)))(ts, states)


def expectations(
    gen: AbstractGenerator,
    t: Float[Array, ""],
    observables: Observables,
    states: Float[Array, "*chunks size batch"],
) -> Inexact[Array, "*chunks observables batch"]:
    """Tr[Xρ] for each observable, without unpacking any state."""
    if states.ndim > 2:
        return jax.vmap(lambda chunk: expectations(gen, t, observables, chunk))(states)
    return observables.expect(gen.space, states, lambda X: gen.lift(t, X))
