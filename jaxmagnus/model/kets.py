"""A model integrated on kets, which needs n numbers in place of n²."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.operators.banded import Banded
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.spaces.hermitian import Superoperator
from jaxmagnus.spaces.ket import Ket, KetMap
from jaxmagnus.support.tracing import real_dtype


class OnKets(AbstractGenerator):
    """dψ/dt = Gψ, with the G of the prepared model `gen`. That is all of it if it has no jumps.

    The phase exp(−i `energy` t) is taken out while integrating, and put back on leaving.
    """

    gen: AbstractGenerator
    energy: Float[Array, ""]

    @property
    def dim(self) -> int:
        return self.gen.dim

    @property
    def channels(self) -> int:
        return self.gen.channels

    @property
    def space(self) -> Ket:
        return Ket(self.dim)

    def at(self, t: Float[Array, ""], stratonovich: bool = False) -> KetMap:
        found = self.gen.at(t, stratonovich)
        assert isinstance(found, Superoperator)
        offset = Banded.of(self.dim, [(0, 2, np.ones(self.dim, real_dtype()))]).scaled(self.energy)
        return KetMap(found.H + offset, found.K)

    def measured_at(self, t: Float[Array, ""]) -> list[AbstractMatrix]:
        return self.gen.measured_at(t)

    def counted_at(self, t: Float[Array, ""]) -> list[AbstractMatrix]:
        return self.gen.counted_at(t)

    def measured_parts(self) -> list[Complex[Array, "parts n n"]] | None:
        return self.gen.measured_parts()

    def breaks(self) -> list[Float[Array, " breaks"]]:
        return self.gen.breaks()

    def is_piecewise_constant(self) -> bool:
        return self.gen.is_piecewise_constant()

    def enter(self, t: Float[Array, ""], rho: Complex[Array, " n"]) -> Complex[Array, " n"]:
        return self.gen.enter(t, rho) * jnp.exp(1j * self.energy * t)

    def snapshot(self, t: Float[Array, ""], rho: Complex[Array, " n"]) -> Complex[Array, " n"]:
        return self.gen.snapshot(t, rho * jnp.exp(-1j * self.energy * t))

    def leave(self, t: Float[Array, ""], rho: Complex[Array, " n"]) -> Complex[Array, " n"]:
        return self.gen.leave(t, rho * jnp.exp(-1j * self.energy * t))

    def lift(self, t: Float[Array, ""], X: AbstractMatrix) -> AbstractMatrix:
        return self.gen.lift(t, X)

    def embed(self, t: Float[Array, ""], X: AbstractMatrix) -> AbstractMatrix:
        return self.gen.embed(t, X)
