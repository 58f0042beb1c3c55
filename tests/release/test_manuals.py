"""What the released manuals import from beyond `jaxmagnus.__all__`, used as they use it."""

import importlib

import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.algebra.packing import pack, unpack
from jaxmagnus.examples import sm, sz
from jaxmagnus.methods.base import AbstractIntegrator, DeterministicMethod, step_rule

NAMES = {
    "jaxmagnus": "costs examples lie ops plot",
    "jaxmagnus.examples": "sm sx sy sz",
    "jaxmagnus.types": "ArrayLike Environment Key OperatorLike ScalarLike SignalLike StateLike "
    "TimeOperatorLike TimesLike",
}


@pytest.mark.parametrize("module", NAMES)
def test_names_can_be_imported(module):
    assert set(NAMES[module].split()) <= set(dir(importlib.import_module(module)))


class OnMatrices(AbstractIntegrator):
    """The midpoint rule of the manual of 9d9ae71."""

    def step(self, t0, t1, state):
        h, rho = t1 - t0, unpack(state)
        half = rho + h / 2 * self.gen.terms(t0).apply(rho)
        return pack(rho + h * self.gen.terms(t0 + h / 2).apply(half))


class OnVectors(AbstractIntegrator):
    """That of the manual of cb1740e."""

    def step(self, t0, t1, state):
        h = t1 - t0
        half = state + h / 2 * self.gen.at(t0).apply(state)
        return state + h * self.gen.at(t0 + h / 2).apply(half)


@pytest.mark.parametrize("integrator", [OnMatrices, OnVectors])
def test_a_method_of_the_users_own(integrator):
    class Midpoint(DeterministicMethod):
        def __init__(self, dt=None, *, substeps=None):
            self.dt, self.substeps = step_rule(dt, substeps)

        def integrator(self, gen, longest):
            return integrator(gen)

    gen = jm.Liouvillian(sz, jump_ops=[sm])
    found = jm.mesolve(gen, [0.6, 0.8j], [0, 1], method=Midpoint(0.01)).states[-1, 0]
    # A step multiplies a mode of rate λ by 1 + hλ + (hλ)²/2.
    z = 0.01 * np.array([-1, -0.5 - 2j])
    expected = np.array([0.36, -0.48j]) * (1 + z + z**2 / 2) ** 100
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)
