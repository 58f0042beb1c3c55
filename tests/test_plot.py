import dataclasses

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxmagnus as jm
from tests.results.test_storage import RELEASED

matplotlib.use("Agg")
RESULT = jm.load(RELEASED / "format-1.npz")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_trajectories_show_paths_mean_and_band():
    ax = jm.plot.trajectories(RESULT, 1, paths=2)
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_array_equal(drawn, [*RESULT.expects[:2, 1], RESULT.mean_expects[1]])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((RESULT.mean_expects[1] + 2 * RESULT.expects_stderr[1]).max())
    with pytest.raises(ValueError, match="`observable` is 2"):
        jm.plot.trajectories(RESULT, 2)


def test_bloch_components_and_record():
    x, y, z = (line.get_ydata() for line in jm.plot.bloch(RESULT, 2).lines)
    np.testing.assert_allclose([z, x], RESULT.expects[2], rtol=0, atol=1e-14)
    np.testing.assert_allclose(y, -2 * RESULT.states[2, :, 0, 1].imag, rtol=0, atol=1e-14)
    stairs = jm.plot.record(RESULT, 1).patches[0].get_data()
    np.testing.assert_array_equal(stairs.values, RESULT.record[1, 0])


def test_counts_with_their_time_tags_and_controls():
    counts = np.arange(12).reshape(3, 2, 2)
    clicks = np.where(counts % 2, np.inf, counts / 12)
    result = dataclasses.replace(RESULT, counts=counts, clicks=clicks, controls=-counts / 2)
    ax = jm.plot.counts(result, 1)
    np.testing.assert_array_equal([own.get_data().values for own in ax.patches], counts[1])
    np.testing.assert_array_equal([line.get_xdata() for line in ax.lines], clicks[1, :, :1])
    drawn = [own.get_data().values for own in jm.plot.controls(result, 2).patches]
    np.testing.assert_array_equal(drawn, result.controls[2])
    with pytest.raises(ValueError, match=r"no controls\. Pass `feedback`"):
        jm.plot.controls(RESULT)
    with pytest.raises(ValueError, match="`trajectory` is 3"):
        jm.plot.counts(result, 3)
    with pytest.raises(ValueError, match=r"jm\.plot\.counts"):
        jm.plot.record(dataclasses.replace(result, record=np.zeros((3, 0, 2))))


def test_pulse_and_convergence():
    real, imaginary = jm.plot.pulse(jm.PiecewiseConstant([1, 2, 3], [1, 2j])).lines
    assert (set(real.get_ydata()), set(imaginary.get_ydata())) == ({0, 1}, {0, 2})
    line = jm.plot.convergence([1, 2, 4], {"cubic": [1, 8, 64]}).lines[0]
    assert line.get_label() == "cubic, slope 3.00"
