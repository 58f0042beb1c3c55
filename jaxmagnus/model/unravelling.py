"""When a measured state stays pure, and the further detectors that would keep it so."""

import equinox as eqx
import numpy as np

from jaxmagnus.model.detectors import Homodyne
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.model.interaction import InteractionPicture
from jaxmagnus.model.liouvillian import Liouvillian
from jaxmagnus.support.tracing import is_traced


def laboratory_model(gen: AbstractGenerator) -> AbstractGenerator:
    """The model inside an interaction picture, or `gen` itself."""
    return gen.gen if isinstance(gen, InteractionPicture) else gen


def stays_pure(gen: AbstractGenerator) -> bool:
    """Whether the detectors are known to see all that leaves the system."""
    model = laboratory_model(gen)
    if not isinstance(model, Liouvillian) or model.baths or model.jump_ops:
        return False
    return all(own.backaction and _is_one(own.efficiency) for own in model.detectors)


def fully_observed(gen: AbstractGenerator) -> AbstractGenerator:
    """The same master equation, with homodyne detectors after its own for all that those miss."""
    model = laboratory_model(gen)
    assert isinstance(model, Liouvillian)
    # The detector that misses this share has already added all of D[M].
    missed = [
        Homodyne(own.M, 1 - own.efficiency, backaction=False)
        for own in model.detectors
        if not _is_one(own.efficiency)
    ]
    detectors = (*model.detectors, *missed, *map(Homodyne, model.jump_ops))
    return eqx.tree_at(laboratory_model, gen, Liouvillian(model.H, detectors=detectors))


def _is_one(value: object) -> bool:
    return not is_traced(value) and bool(np.asarray(value) == 1)
