"""Continuous measurements."""

from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxmagnus.operators.operator import Operator, as_operator
from jaxmagnus.support.guards import require
from jaxmagnus.support.inputs import as_instance, as_real
from jaxmagnus.support.tracing import nodes_in, value_of


class AbstractDetector(eqx.Module):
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


class Homodyne(AbstractDetector):
    """Homodyne detection: one current dY = √η Tr[(M + M†)ρ] dt + dW.

    The detector adds D[M] to the generator. `backaction=False` leaves it out, as the paper's
    printed equation does; states can then lose positivity.
    """

    phases = (1.0,)

    def __init__(self, M: Any, efficiency: Any = 1.0, *, backaction: bool = True) -> None:
        super().__init__(M, efficiency, backaction)


class Heterodyne(AbstractDetector):
    """Heterodyne detection: two currents, those of homodyne detection of M/√2 and −iM/√2."""

    phases = (0.5**0.5, -1j * 0.5**0.5)

    def __init__(self, M: Any, efficiency: Any = 1.0, *, backaction: bool = True) -> None:
        super().__init__(M, efficiency, backaction)


def detectors_in(model: Any) -> list[AbstractDetector]:
    """The detectors inside a model, in the order of their channels."""
    return nodes_in(model, AbstractDetector)
