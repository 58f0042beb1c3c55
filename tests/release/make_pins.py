"""Write data/ with the code of release 0.1.0, commit 9d9ae71. Never run it on later code.

usage: PYTHONPATH=<a checkout of that commit> python tests/release/make_pins.py [NAME ...]
"""

import json
import os
import sys
from pathlib import Path

import interface
import jax
import numpy as np
import runs

import jaxmagnus as jm
from jaxmagnus.cli import main

DATA = Path(__file__).resolve().with_name("data")


def write_interface():
    signatures = {name: interface.parameters(item) for name, item in interface.public_callables()}
    models = interface.models()
    paths = [path for name, node in models.items() for path in interface.field_paths(node, [name])]
    fields = [[path, interface.field_value(models, path)] for path in paths]
    for name, rows in ("signatures", signatures.items()), ("fields", fields):
        (DATA / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


def write_run(name):
    jm.save(runs.RUNS[name](), DATA / f"{name}.npz")
    if name in runs.CONTINUED:
        jm.save(runs.RUNS[name](jm.load(DATA / f"{name}.npz")), DATA / f"{name}-continued.npz")


def write_commands():
    os.chdir(DATA.parent)
    for name, model in runs.COMMANDS.items():
        main(runs.command(model, DATA / f"command-{name}.npz", "--overwrite"))


if __name__ == "__main__":
    if (Path(jm.__file__).parent / "engine").exists():
        sys.exit(f"{jm.__file__} is not release 0.1.0. Put a checkout of it on PYTHONPATH.")
    jax.config.update("jax_enable_x64", True)
    writers = {
        "interface": write_interface,
        "commands": write_commands,
        "normals": lambda: np.save(DATA / "normals.npy", runs.normals()),
    }
    for name in sys.argv[1:] or [*writers, *runs.RUNS]:
        writers[name]() if name in writers else write_run(name)
