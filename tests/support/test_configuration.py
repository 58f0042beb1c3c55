import os
import subprocess
import sys

import jax
import pytest

import jaxmagnus as jm


def run(script, **variables):
    command = [sys.executable, "-c", f"import os, jax, jaxmagnus as jm\n{script}"]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_one_device_for_each_core_that_may_be_used_unless_the_user_chose():
    script = """
os.sched_getaffinity, os.cpu_count = lambda _: range(1), lambda: 64
jm.configure()
print(jax.device_count("cpu"), jax.numpy.ones(1).dtype)"""
    assert run(script).stdout == "1 float64\n"
    assert run(script, JAX_NUM_CPU_DEVICES="3").stdout == "3 float64\n"


def test_a_late_call_says_that_it_is_late():
    count = jax.device_count("cpu")
    with pytest.warns(UserWarning, match="already started"):
        jm.configure(cpu_devices=count + 1)


SWEEP = """
import numpy as np, sys
from jaxmagnus.examples import sm, sz
from jaxmagnus.support.guards import caution
jm.configure(cache=os.environ["FOLDER"])

def final(gamma):
    caution(gamma > 5, "γ is {gamma:g}", gamma=gamma)
    gen = jm.Liouvillian(sz, [jm.Bath(sm, jm.Lorentzian(gamma), memory=jm.Bare())])
    return jm.mesolve(gen, [1, 0], [0, 1], method=jm.Magnus(2, 0.01)).states[-1, 0, 0].real

sweep, gamma = jax.jit(jax.vmap(final)), np.array([1.0, 7.0])
assert abs(sweep(gamma) - np.exp(-1 - np.expm1(-gamma) / gamma)).max() < 1e-9
try:
    sweep(np.array([1.0, -2.0])).block_until_ready()
except Exception as error:
    print(error)
"""


@pytest.mark.slow
def test_a_cached_sweep_compiles_nothing_and_still_warns_and_raises(tmp_path):
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_LOGGING_LEVEL": "DEBUG"}
    for is_first in True, False:
        done = run(SWEEP, FOLDER=str(tmp_path), PYTHONUTF8="1", **settings)
        assert ("PERSISTENT COMPILATION CACHE MISS" in done.stderr) == is_first
        assert "AccuracyWarning: γ is 7" in done.stderr
        assert "`gamma` must be positive, but is -2" in done.stdout
