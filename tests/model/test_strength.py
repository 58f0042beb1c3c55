import jax
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sz
from tests.model.baths import PLUS, fmo, qubit

TS, FIRST_SITE = np.linspace(0, 1, 11), np.eye(7)[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The state is not positive")
def test_redfield_warns_on_fmo():
    with pytest.warns(jm.AccuracyWarning, match="too strong for the Redfield.*Hierarchy"):
        jm.mesolve(fmo(jm.Redfield()), FIRST_SITE, TS, method=jm.Magnus(dt=0.005))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmagnus.AccuracyWarning")
def test_self_consistent_is_refused_on_fmo():
    with pytest.raises(ValueError, match=r"SelfConsistent memory.*Use jm.Hierarchy\(\)"):
        jm.mesolve(fmo(jm.SelfConsistent()), FIRST_SITE, TS, method=jm.Magnus(dt=0.005))


def review(strength, states, **more):
    qubit(jm.Redfield(), strength=strength, **more).for_run(40 * TS).review(40 * TS, states)


def test_the_strength_is_the_rate_times_the_memory_time():
    excited = np.tile(np.diag([1.0, 0]), (11, 1, 1))
    with pytest.warns(jm.AccuracyWarning, match="reach 3,"):  # c/γ²
        review(3.0, excited)
    with pytest.warns(jm.AccuracyWarning, match="reach 0.6,"):
        review(0.6, excited)
    review(0.4, excited)
    review(3.0, excited, omega=9.0)  # a detuned line acts weakly
    review(3.0, excited[:, ::-1, ::-1])  # and none acts on the ground state
    review(30.0, np.tile(np.outer(PLUS, PLUS), (11, 1, 1)), L=sz, omega=0.0)  # exact


@pytest.mark.filterwarnings("ignore::jaxmagnus.AccuracyWarning")
def test_unbounded_states_are_refused_inside_jit():
    with pytest.raises(Exception, match="far beyond any density matrix by t = 0:"):
        jax.block_until_ready(jax.jit(lambda x: review(0.1, x))(np.full((11, 2, 2), 1e3)))
        jax.effects_barrier()
