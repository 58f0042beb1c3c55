"""What release 0.1.0 accepted, saved and computed. `make_pins.py` wrote the data with its code."""

import functools
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.cli import main
from tests.release import interface, runs

DATA = Path(__file__).with_name("data")
# These describe how a result was found, which may change.
NOT_PINNED = ("format_version", "settings", "error_estimate")


def rows(name):
    return [json.loads(line) for line in (DATA / f"{name}.jsonl").read_text().splitlines()]


@pytest.mark.parametrize(
    ("name", "released"), [pytest.param(*r, id=r[0]) for r in rows("signatures")]
)
def test_released_calls_still_bind(name, released):
    now = interface.parameters(dict(interface.public_callables())[name])
    positional = [p[0] for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert [p[0] for p in now if p[1] == "POSITIONAL_OR_KEYWORD"][: len(positional)] == positional
    defaults = {p[0]: p[2] for p in now}
    for parameter, _, default in released:
        # A bar now appears unasked on long runs, which changes no result.
        may_change = default is None or parameter == "progress"
        assert defaults.pop(parameter) == default or may_change, parameter
    assert [new for new, default in defaults.items() if default is None] == []


def test_model_fields_hold_what_they_held():
    models = interface.models()
    for path, value in rows("fields"):
        assert interface.field_value(models, path) == value, path


@pytest.mark.parametrize("path", sorted(DATA.glob("*.npz")), ids=lambda path: path.stem)
def test_saved_file_opens_whole(path):
    result = jm.load(path)
    with np.load(path) as archive:
        assert json.loads(str(archive["settings"])).items() <= result.settings.items()
        for name in set(archive) - {"format_version", "settings"}:
            np.testing.assert_array_equal(getattr(result, name), archive[name], err_msg=name)


@functools.cache
def normals_error():
    return np.abs(runs.normals() - np.load(DATA / "normals.npy")).max() * runs.DT**0.5


@pytest.mark.slow
def test_a_key_gives_the_same_normals():
    assert normals_error() < 2e-6


def compare(result, name):
    if name.startswith("smefilter"):
        atol = 1e-8  # its series and steps follow a tolerance
    elif name.startswith("mesolve") or normals_error() < 1e-13:
        atol = 1e-10
    else:
        atol = 1e-5  # normals are single, and this processor rounds their last bit another way
    with np.load(DATA / f"{name}.npz") as archive:
        for field in sorted(set(archive) - set(NOT_PINNED)):
            found, pinned = np.asarray(getattr(result, field)), archive[field]
            assert (found.shape, found.dtype.kind) == (pinned.shape, pinned.dtype.kind), field
            np.testing.assert_allclose(found, pinned, rtol=0, atol=atol, err_msg=field)


@pytest.mark.slow
@pytest.mark.parametrize("name", runs.RUNS)
def test_fixed_steps_give_the_released_result(name):
    compare(runs.RUNS[name](), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", runs.CONTINUED)
def test_saved_run_continues_as_it_did(name):
    compare(runs.RUNS[name](jm.load(DATA / f"{name}.npz")), f"{name}-continued")


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command again on a file that the release wrote, whole or as a part."""
    monkeypatch.chdir(DATA.parent)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(name, model=None, place="run.npz"):
        (tmp_path / place).parent.mkdir(exist_ok=True)
        shutil.copy(DATA / f"command-{name}.npz", tmp_path / place)
        return main(runs.command(model or runs.COMMANDS[name], tmp_path / "run.npz"))

    return run


@pytest.mark.parametrize("name", ["cavity", "pulsed"])
def test_command_recognises_a_released_run(name, command, capsys):
    assert command(name, place="run.npz.progress/part-000000.npz") == 0
    assert "resuming after 2 of 2" in capsys.readouterr().out
    assert command(name) == 0
    assert "already holds this run" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "model"), [("pulsed", "models.py:higher"), ("tabulated", None)])
def test_command_refuses_a_released_run_that_may_be_another(name, model, command, capsys):
    assert command(name, model) == 2
    assert "model_digest" in capsys.readouterr().err
