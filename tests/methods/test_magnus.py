import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import sm, sz
from tests.reference import RandomModel, slope

MODEL, TS = RandomModel.draw(0), [0.0, 0.5, 1.0]


def states(method):
    return jm.mesolve(MODEL.generator(), MODEL.rho0, TS, method=method).states


@pytest.mark.parametrize("order", [1, 2, 3])
def test_slopes_are_2_4_and_6(order):
    steps, exact = [1 / 8, 1 / 16, 1 / 32], MODEL.master_equation(TS)
    errors = [np.abs(states(jm.Magnus(order, dt)) - exact).max() for dt in steps]
    assert slope(steps, errors) == pytest.approx(2 * order, abs=0.05)


@pytest.mark.slow
def test_series_on_the_state_equals_expm():
    dense = states(jm.Magnus(2, 0.05, use_expm=True))
    np.testing.assert_allclose(states(jm.Magnus(2, 0.05)), dense, atol=5e-15, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("omega", "dt"), [(4.0, 0.5), (40.0, 0.1), (40.0, 1.0)])
def test_order_1_is_exact_on_the_commuting_qubit(omega, dt):
    gamma, ts = 0.5, np.array([0.0, 1.0, 3.0])
    bath = jm.Bath(sm, jm.Lorentzian(gamma, omega), memory=jm.Bare())
    gen = jm.Liouvillian(25 * sz, baths=[bath])
    rho = jm.mesolve(gen, [0.6, 0.8], ts, method=jm.Magnus(1, dt)).states
    w = gamma + 1j * omega
    amplitude = 0.6 * np.exp(-gamma / 2 * (ts + np.expm1(-w * ts) / w) / w - 50j * ts)
    np.testing.assert_allclose(rho[:, 0, 0], np.abs(amplitude) ** 2, atol=1e-14, rtol=0)
    np.testing.assert_allclose(rho[:, 0, 1], 0.8 * amplitude, atol=1e-13, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 4}, "`order` counts Magnus terms"),
        ({"dt": 0}, "`dt` must be positive"),
        ({"dt": np.nan}, "`dt` holds NaN"),
        ({"substeps": 0}, "`substeps` must be at least 1"),
        ({"substeps": 2.5}, "`substeps` must be a whole number"),
        ({"dt": 0.1, "substeps": 2}, "Pass only one"),
        ({"dt": 0.1, "atol": 1e-3}, "`dt` and `atol`"),
        ({"rtol": -1}, "`rtol` must be zero or positive"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.Magnus(**options)
