"""A few random models for each solver, and that a spoiled answer is found out."""

import functools
import warnings

import pytest

import jaxmagnus as jm
from tests.random_models import calls
from tests.random_models.draw import draw
from tests.random_models.structure import SOLVERS
from tests.random_models.verdict import FAILURES, judge

# Neighbouring seeds share their compiled code, so these come in runs.
QUICK = 230, 231, 290, 291, 310, 311, 370, 371, 540, 541
SLOW = 20, 21, 40, 41, 60, 61, 190, 191, 240, 340, 350, 351, 480


@functools.cache
def outcome(seed):
    return calls.run(draw(seed))


@pytest.mark.parametrize(
    "seeds", [QUICK, pytest.param(SLOW, marks=pytest.mark.slow)], ids=["quick", "slow"]
)
def test_default_calls_are_right_or_loud(seeds):
    found = {seed: judge(draw(seed), lambda model: outcome(model.seed)) for seed in seeds}
    assert {seed: own.reason for seed, own in found.items() if own.name in FAILURES} == {}
    assert sum(own.name == "right" for own in found.values()) >= 0.8 * len(seeds)


def test_every_solver_is_among_them():
    assert {draw(seed).structure.solver for seed in QUICK + SLOW} == set(SOLVERS)


@pytest.mark.parametrize(
    ("seed", "name", "spoil", "check"),
    [
        (540, "states", lambda x: x * (1 + 1e-6), "states"),
        (540, "states", lambda x: x * float("nan"), "states"),
        (370, "values", lambda x: x * (1 + 1e-5), "values"),
        (290, "mean_states", lambda x: x.conj(), "mean_states"),
        (290, "increments", lambda x: x + 1, "mean increments summed"),
        # The means cannot see that these states belong to other paths.
        (290, "states", lambda x: x[::-1], "paths"),
        pytest.param(20, "counts", lambda x: 2 * x, "mean counts summed", marks=pytest.mark.slow),
        pytest.param(20, "turns", lambda x: 0 * x, "mean turns summed", marks=pytest.mark.slow),
        pytest.param(
            350, "log_likelihood", lambda x: x + 1e-3, "log_likelihood", marks=pytest.mark.slow
        ),
    ],
)
def test_a_spoiled_answer_is_wrong(seed, name, spoil, check):
    values = outcome(seed).values
    verdict = judge(draw(seed), lambda _: calls.Outcome(values | {name: spoil(values[name])}))
    assert verdict.name == "wrong"
    assert check in [own.name for own in verdict.checks if not own.holds]


@pytest.mark.slow
def test_a_spoiled_gradient_is_wrong():
    spoiled = outcome(240)._replace(gradient=outcome(240).gradient * 1.001)
    assert judge(draw(240), lambda _: spoiled).reason.startswith("gradient")


@pytest.mark.parametrize(
    ("run", "name"),
    [
        (lambda _: warnings.warn("Too coarse.", jm.AccuracyWarning, stacklevel=1), "warned"),
        (lambda model: jm.Homodyne(model.A, efficiency=2), "refused"),
        (lambda model: model.A.reshape(7), "crashed"),
    ],
)
def test_loud_calls_are_told_apart(run, name):
    assert judge(draw(540), run).name == name
