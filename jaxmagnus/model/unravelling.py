"""When a measured state stays pure, and the further detectors that would keep it so."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxmagnus.backends.tracing import is_traced, to_jax
from jaxmagnus.model.detectors import Counter, Heterodyne, Homodyne, counters_in, detectors_in
from jaxmagnus.model.generator import AbstractGenerator
from jaxmagnus.model.interaction import InteractionPicture
from jaxmagnus.model.liouvillian import Liouvillian


def laboratory_model(gen: AbstractGenerator) -> AbstractGenerator:
    """The model inside an interaction picture, or `gen` itself."""
    return gen.gen if isinstance(gen, InteractionPicture) else gen


def stays_pure(gen: AbstractGenerator) -> bool:
    """Whether the detectors are known to see all that leaves the system."""
    model = laboratory_model(gen)
    if not isinstance(model, Liouvillian) or model.baths or model.jump_ops:
        return False
    has_no_dark = all(_equals(own.dark_rate, 0) for own in counters_in(model))
    sees_all = all(own.backaction and _equals(own.efficiency, 1) for own in model.detectors)
    return sees_all and has_no_dark


def fully_observed(gen: AbstractGenerator) -> AbstractGenerator:
    """The same master equation, with further detectors after its own for all that those miss."""
    model = laboratory_model(gen)
    assert isinstance(model, Liouvillian)
    missed = [own.missed() for own in model.detectors if not _equals(own.efficiency, 1)]
    # Counters alone are sampled exactly, and a current would end that.
    kind = Homodyne if model.channels else Counter
    detectors = (*model.detectors, *missed, *map(kind, model.jump_ops))
    if len(detectors) == len(model.detectors):
        return gen
    return eqx.tree_at(laboratory_model, gen, Liouvillian(model.H, detectors=detectors))


def with_only(gen: AbstractGenerator, chosen: Bool[np.ndarray, " detectors"]) -> AbstractGenerator:
    """The same master equation, in which only the `chosen` detectors see or click."""

    def rates(model: AbstractGenerator) -> list:
        others = [own for own, stays in zip(detectors_in(model), chosen, strict=True) if not stays]
        return [own.efficiency for own in others] + [own.dark_rate for own in counters_in(others)]

    return gen if chosen.all() else eqx.tree_at(rates, gen, replace_fn=lambda _: to_jax(0.0))


def with_jumps_measured(gen: AbstractGenerator) -> AbstractGenerator:
    """A model without detectors, with each jump operator measured as state diffusion does."""
    model = laboratory_model(gen)
    assert isinstance(model, Liouvillian)
    # Not through the constructor: the nudged H of a derivative's check need not be Hermitian.
    heterodyned = tuple(map(Heterodyne, model.jump_ops))
    measured = eqx.tree_at(lambda own: (own.jump_ops, own.detectors), model, ((), heterodyned))
    return eqx.tree_at(laboratory_model, gen, measured) if gen is not model else measured


def _equals(value: object, number: int) -> bool:
    return not is_traced(value) and bool(np.asarray(value) == number)
