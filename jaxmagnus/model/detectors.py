"""Continuous measurements."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmagnus.algebra.products import safe_sqrt
from jaxmagnus.backends.tracing import namespace, nodes_in, real_dtype, to_jax, value_of
from jaxmagnus.operators.banded import Banded
from jaxmagnus.operators.matrix import AbstractMatrix
from jaxmagnus.operators.operator import Operator, as_operator
from jaxmagnus.spaces.hermitian import Pair
from jaxmagnus.support.guards import require
from jaxmagnus.support.inputs import as_instance, as_real
from jaxmagnus.support.nodes import Module
from jaxmagnus.types import ScalarLike, TimeOperatorLike


class AbstractDetector(Module):
    """A detector with one channel per entry of `phases`, measuring phase × M."""

    M: Operator
    efficiency: Float[Array, ""]
    backaction: bool = eqx.field(static=True)
    phases: ClassVar[tuple[complex, ...]]

    def __init__(self, M: Any, efficiency: Any, backaction: bool) -> None:
        self.M = as_operator(M, "M")
        eta = as_real(efficiency, "efficiency", 0)
        self.efficiency = require(
            eta,
            (value_of(eta) >= 0) & (value_of(eta) <= 1),
            "`efficiency` must lie in [0, 1], but is {got:g}. Pass it as a fraction.",
            got=eta,
        )
        self.backaction = as_instance(backaction, bool, "backaction", "True or False")

    @property
    def channels(self) -> int:
        """The number of currents."""
        return len(self.phases)

    def dissipation(self, t: Float[Array, ""], stratonovich: bool) -> tuple[Pair, AbstractMatrix]:
        """Its pair in a `Superoperator`, and its part of K: D[M], less ½ΣB² if `stratonovich`."""
        M = self.M.at(t)
        weight: Any = self.backaction / 2
        loss = (M.dag() @ M).scaled(weight)
        if stratonovich:
            # ½B²ρ = η (MρM† + ½M²ρ + ½ρM†²), summed over the channels.
            if squares := sum(phase**2 for phase in self.phases).real:
                loss = loss + (M @ M).scaled(self.efficiency * squares / 2)
            weight = weight - self.efficiency / 2
        return Pair(M, M.scaled(weight), not self.M.signals), loss

    def measured_at(self, t: Float[Array, ""]) -> list[AbstractMatrix]:
        """√η × phase × M(t) for each channel."""
        M = self.M.at(t)
        return [M.scaled(phase).scaled(safe_sqrt(self.efficiency)) for phase in self.phases]

    def missed(self) -> "AbstractDetector":
        """A detector of the share 1 − η. This one has already added all of D[M]."""
        return Homodyne(self.M, 1 - self.efficiency, backaction=False)

    def measured_parts(self) -> list[Complex[Array, "parts n n"]]:
        """For each channel, matrices whose real combinations hold phase × M(t) at all times."""
        lib = namespace(self.M.constant, self.M.matrices)
        parts = [lib.asarray(part.dense()) for part in self.M.formats()]
        modulated = zip(self.M.signals, parts[1:], strict=True)
        parts += [1j * part for signal, part in modulated if signal.is_complex()]
        return [to_jax(phase * lib.stack(parts)) for phase in self.phases]


class Homodyne(AbstractDetector):
    """Homodyne detection: one current dY = √η Tr[(M + M†)ρ] dt + dW.

    The detector adds D[M] to the generator.

    Args:
        M: the measured operator (n, n), such as √κ a. It may depend on time.
        efficiency: the share η of the signal that is seen, in [0, 1].
        backaction: False leaves D[M] out, as the paper's printed equation does. States can then
            lose positivity.

    Examples:
        >>> jm.Homodyne(sm, efficiency=0.8).channels
        1
    """

    phases = (1.0,)

    def __init__(
        self, M: TimeOperatorLike, efficiency: ScalarLike = 1.0, *, backaction: bool = True
    ) -> None:
        super().__init__(M, efficiency, backaction)


class Heterodyne(AbstractDetector):
    """Heterodyne detection: two currents, those of homodyne detection of M/√2 and −iM/√2.

    The detector adds D[M] to the generator.

    Args:
        M: the measured operator (n, n), such as √κ a. It may depend on time.
        efficiency: the share η of the signal that is seen, in [0, 1].
        backaction: False leaves D[M] out, as the paper's printed equation does. States can then
            lose positivity.

    Examples:
        >>> jm.Heterodyne(sm, efficiency=0.8).channels
        2
    """

    phases = (0.5**0.5, -1j * 0.5**0.5)

    def __init__(
        self, M: TimeOperatorLike, efficiency: ScalarLike = 1.0, *, backaction: bool = True
    ) -> None:
        super().__init__(M, efficiency, backaction)


class Counter(AbstractDetector):
    """A photon counter. It adds D[M] to the generator, and clicks at the rate Tr Jρ.

    A click takes ρ to Jρ = η MρM† + `dark_rate` ρ. Between clicks the state follows A − J.

    Args:
        M: the operator (n, n) of the counted emission, such as √κ a. It may depend on time.
        efficiency: the share η of the emission that is seen, in [0, 1].
        dark_rate: the rate of clicks that have nothing to do with the system.

    Examples:
        >>> gen = jm.Liouvillian(sx, detectors=[jm.Counter(sm, efficiency=0.7, dark_rate=0.01)])
        >>> jm.smesolve(gen, [1, 0], [0, 1, 2], key=jax.random.key(0), trajectories=8).counts.shape
        (8, 1, 2)
    """

    dark_rate: Float[Array, ""]
    phases = ()

    def __init__(
        self, M: TimeOperatorLike, efficiency: ScalarLike = 1.0, dark_rate: ScalarLike = 0.0
    ) -> None:
        super().__init__(M, efficiency, True)
        rate = as_real(dark_rate, "dark_rate", 0)
        message = "`dark_rate` must not be negative, but is {got:g}. Pass clicks per unit time."
        self.dark_rate = require(rate, value_of(rate) >= 0, message, got=rate)

    def dissipation(self, t: Float[Array, ""], stratonovich: bool) -> tuple[Pair, AbstractMatrix]:
        """Its pair in a `Superoperator`, and its part of K: D[M], less J if `stratonovich`."""
        pair, loss = super().dissipation(t, stratonovich)
        if stratonovich:
            identity = Banded.of(loss.dim, [(0, 0, np.ones(loss.dim, real_dtype()))])
            loss = loss + identity.scaled(self.dark_rate / 2)
        return pair, loss

    def missed(self) -> "Counter":
        counter = Counter(self.M, 1 - self.efficiency)
        object.__setattr__(counter, "backaction", False)
        return counter

    def counted_at(self, t: Float[Array, ""]) -> AbstractMatrix:
        """√η M(t)."""
        return self.M.at(t).scaled(safe_sqrt(self.efficiency))


def counters_in(model: Any) -> list[Counter]:
    """The counters inside a model, in the order of their counts."""
    return nodes_in(model, Counter)


def detectors_in(model: Any) -> list[AbstractDetector]:
    """The detectors inside a model, in the order of their channels."""
    return nodes_in(model, AbstractDetector)
