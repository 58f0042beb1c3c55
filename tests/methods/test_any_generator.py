"""Methods see a model only through its generator, so frames and extra modes need no support."""

import diffrax
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sz
from tests.reference import brownian_path, rms_distance


@pytest.mark.slow
@pytest.mark.usefixtures("single_precision")
def test_pseudomode_in_the_interaction_picture_in_single_precision():
    bath = jm.Bath(sm, jm.Lorentzian(2.0, 1.0, 0.02), memory=jm.Pseudomode(3))
    gen = jm.Liouvillian(2 * sz + 0.5 * sx, baths=[bath], detectors=[jm.Homodyne(0.7 * sm, 0.8)])
    path, dt = brownian_path(0, 8, 1, 128, 1.0), 1 / 128

    def states(gen, method):
        return jm.smesolve(gen, [0.6, 0.8], [0, 0.5, 0.5, 1], noise=path, method=method).states

    laboratory, rotating = states(gen, jm.SplitMagnus(dt)), jm.InteractionPicture(gen, 2 * sz)
    for method, tolerance in [
        (jm.Magnus(2, dt), 1e-4),
        (jm.Diffrax(diffrax.SlowRK(), dt), 1e-3),
        (jm.FrozenMagnus(dt=dt), 0.05),
        (jm.Euler(dt), 0.05),
    ]:
        assert rms_distance(states(rotating, method), laboratory) < tolerance, method
