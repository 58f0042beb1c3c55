import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxmagnus as jm
from jaxmagnus.backends.choice import set_policy
from jaxmagnus.examples import sx, sz
from jaxmagnus.model.memory.closed_form import ClosedForm
from tests.reference import finite_difference, random_hermitian, random_matrix

rng = np.random.default_rng(0)
H0, H1, L0 = random_hermitian(rng, 3), random_hermitian(rng, 3), random_matrix(rng, 3)
DEGENERATE = np.diag([1.0, 1.0, 3.0])
C = np.array([0.6, 0.3 - 0.1j])


def by_scipy(H, L, c, w, t):
    """∫α(τ) U(τ) L U(τ)† dτ, by Gauss quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    lags = t * (nodes + 1) / 2
    U, alpha = expm(-1j * lags[:, None, None] * H), np.exp(-np.outer(lags, w)) @ c
    return np.tensordot(t / 2 * weights * alpha, U @ L @ U.conj().swapaxes(1, 2), 1)


def operator(H, L, c, w, ts):
    # A bath with a shorter kernel is solved beside it.
    kernels = jm.Exponentials(c, w), jm.Lorentzian(1.0)
    baths = [jm.Bath(L, kernel, memory=jm.Redfield()) for kernel in kernels]
    solution = jm.Liouvillian(H, baths=baths).for_run(ts).baths[0].memory.solution
    assert isinstance(solution, ClosedForm)
    return jax.jit(ClosedForm.at_each)(solution, ts)[:, 0]


@pytest.mark.parametrize(
    ("H", "w", "end"),
    [
        (H0, [1 + 2j, 3 - 1j], 3.0),
        (H0, [1 + 2j, 3 - 1j], 1e-9),
        (DEGENERATE, [1e-12 + 2j, 1e-12], 3.0),
    ],
    ids=["generic", "short", "undamped on resonance"],
)
def test_operator_to_round_off(backend, H, w, end):
    ts = end * np.array([-0.5, 0.0, 0.3, 1.0])
    exact = np.array([by_scipy(H, L0, C, w, max(t, 0)) for t in ts])
    found = operator(H, L0, C, np.array(w), ts)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-11 * abs(exact).max())


def test_single_precision_on_resonance(single_precision):
    w, ts = np.array([1e-6 + 2j, 1.0]), np.array([0.0, 3.0], np.float32)
    found, exact = operator(DEGENERATE, L0, C, w, ts)[1], by_scipy(DEGENERATE, L0, C, w, 3.0)
    assert found.dtype == np.complex64
    np.testing.assert_allclose(found, exact, rtol=0, atol=5e-5 * abs(exact).max())


@pytest.mark.slow
def test_two_derivatives_at_a_degeneracy():
    def model(x):
        return DEGENERATE + x * H1, L0 + x * L0.T, C * (1 + x), np.array([1 + 2j, 3]) + x * 1j

    def found(x):
        O = operator(*model(x), np.array([0.0, 1.5]))[1]
        return jnp.sum(O * L0).real

    def exact(x):
        return np.sum(by_scipy(*model(x), 1.5) * L0).real

    first, second = jax.jit(lambda x: jax.jvp(jax.grad(found), (x,), (1.0,)))(0.0)
    np.testing.assert_allclose(first, finite_difference(exact, 0.0), rtol=1e-7)
    np.testing.assert_allclose(
        second, (exact(1e-4) - 2 * exact(0) + exact(-1e-4)) / 1e-8, rtol=1e-5
    )


@pytest.mark.parametrize("memory", [jm.Redfield(), jm.SelfConsistent(), jm.Bare(), jm.Hierarchy()])
def test_a_plain_call_compiles_nothing(memory):
    omega, events = np.linspace(0, 20, 30), []
    kernels = [
        jm.DrudeLorentz(0.01, 1.0, 1.0),
        jm.SpectralDensity(lambda w: 0.01 * w * jnp.exp(-w / 2), 0.5),
    ]
    H = sz / 2 + jm.modulated(jm.Spline(omega, np.cos(omega) / 4), sx)

    def listen(event, *_, **__):
        events.append(event)

    set_policy("auto")
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for kernel in kernels:
            kernel([0.5, 1.0])
            jm.mesolve(
                jm.Liouvillian(H, baths=[jm.Bath(sx, kernel, memory=memory)]), [1, 0], [0, 1]
            )
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if event.endswith("backend_compile_duration")]


@pytest.mark.slow
def test_the_gradient_of_a_sweep_over_the_hamiltonian_and_the_time():
    w, heights = np.array([1 + 2j, 3]), np.array([0.0, 0.7])

    def found(x):
        def one(height):
            ts = jnp.stack([0.0, 1.5 + x])
            return jnp.sum(operator(DEGENERATE + (height + x) * H1, L0, C, w, ts)[1] * L0).real

        return jax.vmap(one)(heights) @ np.array([1.0, 2.0])

    def exact(x):
        each = [by_scipy(DEGENERATE + (height + x) * H1, L0, C, w, 1.5 + x) for height in heights]
        return np.sum((each[0] + 2 * each[1]) * L0).real

    np.testing.assert_allclose(
        jax.jit(jax.grad(found))(0.0), finite_difference(exact, 0.0), rtol=1e-7
    )
