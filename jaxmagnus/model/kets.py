"""A model integrated on kets, which needs n numbers in place of n²."""

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.backends import xp
from jaxmagnus.backends.tracing import real_dtype
from jaxmagnus.model.generator import AbstractGenerator, Wrapper
from jaxmagnus.operators.banded import Banded
from jaxmagnus.spaces.hermitian import Superoperator
from jaxmagnus.spaces.ket import Ket, KetMap


class OnKets(Wrapper):
    """dψ/dt = Gψ, with the G of the prepared model `gen`. That is all of it if it has no jumps.

    The phase exp(−i `energy` t) is taken out while integrating, and put back on leaving.
    """

    energy: Float[Array, ""]

    @property
    def space(self) -> Ket:
        return Ket(self.dim)

    def at(self, t: Float[Array, ""], stratonovich: bool = False) -> KetMap:
        found = self.gen.at(t, stratonovich)
        assert isinstance(found, Superoperator)
        offset = Banded.of(self.dim, [(0, 2, np.ones(self.dim, real_dtype()))]).scaled(self.energy)
        return KetMap(found.H + offset, found.K)

    def core(self, start: float) -> AbstractGenerator | None:
        return self.gen.core(start)

    def enter(self, t: Float[Array, ""], rho: Complex[Array, " n"]) -> Complex[Array, " n"]:
        return self.gen.enter(t, rho) * xp.exp(1j * self.energy * t)

    def snapshot(self, t: Float[Array, ""], rho: Complex[Array, " n"]) -> Complex[Array, " n"]:
        return self.gen.snapshot(t, self._with_phase(t, rho))

    def leave(self, t: Float[Array, ""], rho: Complex[Array, " n"]) -> Complex[Array, " n"]:
        return self.gen.leave(t, self._with_phase(t, rho))

    def _with_phase(self, t: Float[Array, ""], psi: Complex[Array, " n"]) -> Complex[Array, " n"]:
        return psi * xp.exp(-1j * self.energy * t)[..., None]
