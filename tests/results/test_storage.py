import dataclasses
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest
import qutip

import jaxmagnus as jm

RELEASED = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def result():
    """Three simulated qubit trajectories, as stored in format 1."""
    return jm.load(RELEASED / "format-1.npz")


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


def test_released_file_opens_whole(result):
    assert result.states.shape == (3, 3, 2, 2)
    assert result.record.shape == (3, 1, 2)
    assert (result.trajectories, result.steps, result.dt) == (3, 20, pytest.approx(0.05))
    assert result.settings["solver"] == "smesolve"
    with np.load(RELEASED / "format-1.npz", allow_pickle=False) as archive:
        for name in set(archive) - {"format_version", "settings"}:
            np.testing.assert_array_equal(getattr(result, name), archive[name])


def test_released_file_is_what_its_key_gives_today(result):
    gen, rho0, _, observables = jm.examples.qubit()
    options = {"key": jax.random.key(0), "trajectories": 3, "method": jm.SplitMagnus(0.05)}
    again = jm.smesolve(gen, rho0, result.ts, observables=[*observables.values()], **options)
    # The normals are drawn in single precision, whose last bit may depend on the processor.
    np.testing.assert_allclose(again.states, result.states, rtol=0, atol=1e-6)


def test_round_trip_keeps_double_precision_whatever_the_setting(result, tmp_path, single_precision):
    jm.save(result, tmp_path / "any name")
    assert_same(jm.load(tmp_path / "any name"), result)
    assert [path.name for path in tmp_path.iterdir()] == ["any name"]


@pytest.mark.parametrize("parts", [0, 12])
def test_round_trip_of_clicks_and_feedback(result, tmp_path, parts):
    counts = np.arange(6, dtype=np.int32).reshape(3, 1, 2)
    fields = {"counts": counts, "clicks": np.where(counts % 2, np.inf, 0.5), "controls": counts / 2}
    loop = tuple(np.full((3, i), i, [int, float, bool][i % 3]) for i in range(parts))
    whole = dataclasses.replace(result, **fields, weights=np.ones(3), final_feedback=loop)
    jm.save(whole, tmp_path / "run.npz")
    assert_same(jm.load(tmp_path / "run.npz"), whole)
    with np.load(tmp_path / "run.npz") as archive:
        assert archive["format_version"] == 2


def test_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    jm.save(result, tmp_path / "run.npz")
    unstorable = dataclasses.replace(result, record=np.array([object()]))
    with pytest.raises(ValueError, match="pickle"):
        jm.save(unstorable, tmp_path / "run.npz")
    monkeypatch.setattr("os.fsync", Mock(side_effect=OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        jm.save(dataclasses.replace(result, record=None), tmp_path / "run.npz")
    assert_same(jm.load(tmp_path / "run.npz"), result)
    assert len(list(tmp_path.iterdir())) == 1


def test_no_damage_is_read_as_other_numbers(result, tmp_path):
    data, path, refused = (RELEASED / "format-1.npz").read_bytes(), tmp_path / "run.npz", 0
    flipped = [data[:i] + bytes([data[i] ^ 0x11]) + data[i + 1 :] for i in range(0, len(data), 7)]
    for damaged in [b"", data[: len(data) // 2], *flipped]:
        path.write_bytes(damaged)
        try:
            loaded = jm.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            assert_same(loaded, result)
    assert refused > len(flipped) / 2


def test_foreign_and_newer_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=1)
    with pytest.raises(ValueError, match="not a jaxmagnus result"):
        jm.load(tmp_path / "other.npz")
    np.savez(tmp_path / "newer.npz", format_version=99)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        jm.load(tmp_path / "newer.npz")


def test_repr_and_qutip_conversion(result):
    assert "Result of smesolve with SplitMagnus(dt=0.05)" in repr(result)
    assert "complex128 (3, 3, 2, 2)" in repr(result)
    states = result.to_qutip()
    assert qutip.expect(qutip.sigmaz(), states[1][2]) == pytest.approx(result.expects[1, 0, 2])
    assert result.to_qutip("mean_states", dims=[2])[0] == qutip.fock_dm(2, 0)
