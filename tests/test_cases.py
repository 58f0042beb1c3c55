"""Inputs that have caught simulators out, for every solver that they apply to.

With a detector that sees nothing, or a jump that does nothing, each stochastic solver must
give the master equation's answer. Models share their shapes, so that little is compiled.
"""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import qubit, sm, sx, sz

KEY, EXCITED, GROUND = jax.random.key(0), [1, 0], [0, 1]
FIXED = {"mesolve": jm.Magnus, "smesolve": jm.SplitMagnus, "qsdsolve": jm.CommutatorFree}
SOLVERS = [*FIXED, "smefilter"]
# State diffusion follows dissipation only on average, and needs a kernel.
DENSITY_SOLVERS = ["mesolve", "smesolve", "smefilter"]


def solve(solver, H, state, ts, *, baths=(), jumps=(), M=0 * sz, **steps):
    """The (mean) states; `steps` is dt or substeps, or nothing for the default method."""
    detectors = [] if solver == "qsdsolve" else [jm.Homodyne(M, 0.8)]
    gen = jm.Liouvillian(H, baths, jumps or [0 * sz], detectors)
    if solver == "smefilter":
        return jm.smefilter(gen, state, ts, np.zeros((1, len(ts) - 1)), check=False).states
    method = FIXED[solver](**steps) if steps else None
    if solver == "mesolve":
        return jm.mesolve(gen, state, ts, method=method).states
    return getattr(jm, solver)(gen, state, ts, key=KEY, trajectories=2, method=method).mean_states


def excited(*arguments, **options):
    return solve(*arguments, **options)[:, 0, 0].real


def pieces(edges, values):
    return jm.modulated(jm.PiecewiseConstant(edges, values), sx)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_short_pulse(solver):
    population = excited(solver, pieces([0, 1, 1.1, 2], [0, -10, 0]), GROUND, [0, 0, 0, 2])
    assert 2 * population[-1] - 1 == pytest.approx(0.416147, abs=1e-6)


def two_pulses(t):
    first, second = (t >= 0.4) & (t < 0.42), (t >= 0.47) & (t < 0.49)
    return jnp.where(first | second, np.pi / 4 / 0.02, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["mesolve", "smefilter"])
def test_pulses_hidden_in_a_function_are_found(solver):
    population = excited(solver, jm.modulated(two_pulses, sx), GROUND, [0, 1])[-1]
    assert population == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["smesolve", "qsdsolve"])
def test_pulses_hidden_in_a_function_are_reported_until_declared(solver):
    with pytest.raises(jm.AccuracyWarning, match=r"jumps near t = 0\.39.*edges="):
        excited(solver, jm.modulated(two_pulses, sx), GROUND, [0, 1])
    H = jm.modulated(two_pulses, sx, edges=[0.4, 0.42, 0.47, 0.49])
    assert excited(solver, H, GROUND, [0, 1], dt=1)[-1] == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_saves_on_pulse_edges(solver):
    H, ts = pieces([0, 3, 6, 9], [1, 1, 1]), np.array([0, 3, 6, 9])
    np.testing.assert_allclose(excited(solver, H, EXCITED, ts), np.cos(ts) ** 2, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(excited(solver, H, EXCITED, [0, 0, 0, 0]), 1)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_single_save(solver):
    np.testing.assert_array_equal(solve(solver, sx, EXCITED, [0]), [np.diag(EXCITED)])


@pytest.mark.slow
@pytest.mark.parametrize("solver", DENSITY_SOLVERS)
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-12), (False, 2e-6)])
def test_saves_off_the_step_grid(solver, double, tolerance):
    ts = np.array([0, 0.1, 0.25, 1])
    with jax.enable_x64(double):
        population = excited(solver, sz, EXCITED, ts, jumps=[sm], dt=0.03)
    np.testing.assert_allclose(population, np.exp(-ts), atol=tolerance, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", DENSITY_SOLVERS)
@pytest.mark.parametrize("angle", [7.5, 100.0])
def test_long_rotation_in_single_precision(solver, angle, single_precision):
    states = solve(solver, angle / 2 * sx, EXCITED, [0, 0, 0, 1], substeps=1)
    assert states.dtype == np.complex64
    expected = [np.cos(angle / 2) ** 2, 0.5j * np.sin(angle)]
    np.testing.assert_allclose(states[-1, 0], expected, atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.01, 0.001])
def test_noise_of_the_current_is_that_of_the_bin(dt):
    gen, ts = jm.Liouvillian(sz, detectors=[jm.Homodyne(sm)]), np.linspace(0, 1, 11)
    run = jm.smesolve(gen, GROUND, ts, key=KEY, trajectories=2000, method=jm.SplitMagnus(dt))
    assert np.var(run.record) == pytest.approx(10, rel=3 * (2 / 20_000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", DENSITY_SOLVERS)
def test_negative_rate(solver):
    bath = jm.Bath(sm, memory=jm.Explicit(jm.modulated(jm.Fourier(2 * np.pi, sin=[0.5]), sm)))
    ts = np.linspace(0, 2 * np.pi, 4)
    population = excited(solver, sz, EXCITED, ts, baths=[bath], dt=0.1)
    np.testing.assert_allclose(population, np.exp(np.cos(ts) - 1), atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", DENSITY_SOLVERS)
def test_huge_exponent_batched_with_none(solver):
    def final(rate):
        return excited(solver, sz, EXCITED, [0, 1], jumps=[rate**0.5 * sm], M=0.1 * sz, substeps=1)

    populations = jax.vmap(final)(jnp.array([1e6, 0.0]))[:, -1]
    np.testing.assert_allclose(populations, [0, 1], rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_gradient_in_a_switching_time_and_at_zero_amplitude_under_jit(solver):
    def population(x):
        H = pieces(jnp.array([0, x[0], 2]), jnp.array([0.5, x[1]]))
        return excited(solver, H, GROUND, jnp.linspace(0, 2, 3), substeps=3)[-1]

    gradient = jax.jit(jax.grad(population))(jnp.array([1.0, 0.0]))
    np.testing.assert_allclose(gradient, [0.420735, np.sin(1)], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_gradient_with_a_degenerate_ideal_detector():
    def purity(scale):
        detector = jm.Homodyne(scale * np.kron(sz, np.eye(2)), efficiency=1.0)
        gen = jm.Liouvillian(np.zeros((4, 4)), detectors=[detector])
        run = jm.smesolve(gen, np.eye(4) / 4, [0, 1], key=KEY, method=jm.SplitMagnus(substeps=4))
        return (run.states * run.states.conj()).real.sum()

    both = jax.jit(jax.value_and_grad(purity))
    expected = (both(0.7 + 1e-5)[0] - both(0.7 - 1e-5)[0]) / 2e-5
    assert both(0.7)[1] == pytest.approx(float(expected), rel=1e-7)
    assert both(0.0)[1] == 0


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def workload(solver, unit=1.0, gamma=2.0, omega=1.0, drive=1.5, seed=0):
    """The qubit example by the default method, with rates times `unit` and times over it."""
    bath = jm.Bath(sm, jm.Lorentzian(gamma * unit, omega * unit, unit), memory=jm.Bare())
    H = 2.5 * unit * sz + pieces([0, 2 / unit], [drive * unit])
    detectors = [] if solver == "qsdsolve" else [jm.Homodyne(0.7 * unit**0.5 * sz, 0.8)]
    arguments = jm.Liouvillian(H, [bath], [], detectors), qubit().rho0, np.arange(3) / unit
    if solver == "mesolve":
        return jm.mesolve(*arguments).states
    if solver == "smefilter":
        return jm.smefilter(*arguments, np.array([[0.8, -1.1]]) * unit**0.5).states
    return getattr(jm, solver)(*arguments, key=jax.random.key(seed), trajectories=2).states


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_units(solver):
    np.testing.assert_allclose(workload(solver, 1e9), workload(solver), atol=1e-9, rtol=0)


@pytest.mark.slow
# Left to itself, a solver would start on the host and compile within the loop.
@pytest.mark.compiled
@pytest.mark.parametrize("solver", [*FIXED, "smefilter"])
def test_new_values_compile_nothing(solver):
    workload(solver)
    values = np.random.default_rng(0).uniform([1, -1, 0.5], [4, 1, 3], size=(50, 3))
    with compilations() as names:
        finals = [np.asarray(workload(solver, 1.0, *row, seed)) for seed, row in enumerate(values)]
    assert names == []
    assert len({final.tobytes() for final in finals}) == 50
    with compilations() as names:
        jax.jit(lambda x: x)(0)
    assert len(names) == 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_plain_types(solver):
    clean = solve(
        solver, pieces([0.0, 1.0, 2.0, 3.0], [1.0, 2.0, 0.0]), [1 + 0j, 0], np.arange(4.0)
    )
    H = np.zeros((2, 2), int) + jm.modulated(
        jm.PiecewiseConstant(range(4), (1, 2, 0)), [[0, 1], [1, 0]]
    )
    np.testing.assert_array_equal(solve(solver, H, [[1], [0]], range(4)), clean)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": jm.modulated(jnp.sin, sm)}, "`H` must be finite and Hermitian.*drive.dag"),
        ({"state": [1, 0, 0]}, "`(rho|psi)0` has size 3"),
        ({"state": [1, 1]}, "`(rho|psi)0` must be normalised.*Divide"),
        ({"state": [np.nan, 1]}, "`(rho|psi)0` holds NaN"),
        ({"state": np.eye(2)}, "`rho0` must have unit trace|`psi0` must be a ket"),
        ({"state": np.diag([1.5, -0.5])}, "`rho0` must be positive|`psi0` must be a ket"),
        ({"ts": [1, 0]}, "`ts` must (not decrease|increase)"),
        ({"ts": [0, np.inf]}, "`ts` holds NaN or infinity"),
    ],
)
def test_wrong_input(solver, change, message):
    with pytest.raises(ValueError, match=message):
        solve(solver, **{"H": sx, "state": EXCITED, "ts": [0, 1]} | change)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_wrong_input_under_jit(solver):
    run = jax.jit(lambda H, state, ts: solve(solver, H, state, ts, substeps=2))
    H, state, ts = sx, np.array([1.0, 0.0]), np.array([0.0, 1.0])
    assert run(H, state, ts)[-1, 0, 0] == pytest.approx(np.cos(1) ** 2)
    wrong = {"`H`": (sm, state, ts), "normalised": (H, 2 * state, ts), "`ts`": (H, state, -ts)}
    for message, arguments in wrong.items():
        with pytest.raises(Exception, match=message):
            jax.block_until_ready(run(*arguments))


@pytest.mark.parametrize(
    ("solver", "method"),
    [("mesolve", jm.SplitMagnus(0.1)), ("smesolve", "rouchon"), ("smesolve", jm.Magnus(3, 0.1))],
)
def test_unusable_method_is_refused_by_name(solver, method):
    options = {"key": KEY} if solver == "smesolve" else {}
    with pytest.raises((TypeError, ValueError), match=f"`method` is {type(method).__name__}"):
        getattr(jm, solver)(*qubit()[:3], method=method, **options)


TOO_LARGE = """
import resource, jax, numpy as np, jaxmagnus as jm
from jaxmagnus.examples import qubit, sz
jax.config.update("jax_enable_x64", True)
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120,) * 2)
key, (gen, rho0, ts, _) = jax.random.key(0), qubit()
big, ket = jm.Liouvillian(np.eye(200), detectors=[jm.Homodyne(np.eye(200))]), np.eye(200)[0]
closed = jm.Liouvillian(sz, jump_ops=[sz])
for call in [
    lambda: jm.mesolve(gen, rho0, [0, 1], method=jm.Magnus(dt=1e-12)),
    lambda: jm.smesolve(gen, rho0, [0, 1], key=key, method=jm.SplitMagnus(dt=1e-12)),
    lambda: jm.qsdsolve(closed, rho0, [0, 1], key=key, method=jm.CommutatorFree(dt=1e-12)),
    lambda: jm.smesolve(gen, rho0, ts, key=key, trajectories=10**6),
    lambda: jm.qsdsolve(closed, rho0, ts, key=key, trajectories=10**7),
    lambda: jm.mesolve(big, ket, np.linspace(0, 1, 10**5)),
    lambda: jm.smesolve(big, ket, np.linspace(0, 1, 10**5), key=key, keep=()),
    lambda: jm.mesolve(big, ket, [0, 1], method=jm.Magnus()),
    lambda: jm.smesolve(big, ket, [0, 1], key=key, method=jm.Magnus(dt=0.1)),
    lambda: jm.smefilter(big, ket, [0, 1], [[0.0]], method=jm.BinMap(matrix_free=False)),
]:
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced cap on memory")
def test_too_large_is_refused_under_a_cap_on_memory_and_time():
    run = subprocess.run([sys.executable, "-c", TOO_LARGE], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    expected = (
        3 * ["1e+12 steps"] + 2 * ["keep=()"] + 2 * ["fewer save times"] + 3 * ["40000 × 40000"]
    )
    for line, words in zip(run.stdout.splitlines(), expected, strict=True):
        assert words in line
