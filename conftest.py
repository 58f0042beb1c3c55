"""Settings for every test, docstring examples included."""

import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import jaxmagnus as jm
from jaxmagnus.backends.choice import POLICIES, set_policy
from jaxmagnus.examples import sm, sx, sy, sz

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The command would otherwise fill the user's cache folder, and change this process's setting.
jax.config.update("jax_enable_compilation_cache", False)
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

# Tracing makes millions of short-lived objects, and the default collects after every 700.
gc.set_threshold(50_000, 20, 20)

collect_ignore = ["tests/release/make_pins.py"]  # it runs on the released code

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--compile",
        choices=POLICIES,
        default="auto",
        help="when plain calls are compiled, in the tests that do not say",
    )
    parser.addoption(
        "--user-settings",
        choices=["sample", "all"],
        help="compile as a user does, on two devices, and test these combinations of settings",
    )


def pytest_configure(config):
    if config.getoption("--user-settings"):
        return jm.configure(cpu_devices=2)
    # The tests spend their time compiling, not running.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the processes that tests start
    if jax.__version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def _compile_policy(request):
    """Each test starts as a new process would, with no memory of what has been run."""
    is_compiled = request.node.get_closest_marker("compiled") or request.config.option.user_settings
    set_policy("always" if is_compiled else request.config.option.compile)


@pytest.fixture(params=["host", "jax"])
def backend(request, _compile_policy):
    """The test's plain calls on each backend in turn."""
    set_policy("never" if request.param == "host" else "always")
    return request.param


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jm=jm, sm=sm, sx=sx, sy=sy, sz=sz)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of compiled kernels would otherwise exhaust the process's memory maps."""
    yield
    if len(gc.get_objects()) > 3_000_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield
