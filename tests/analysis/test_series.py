import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.linalg import expm

import jaxmagnus as jm
from jaxmagnus.examples import sm, sx, sy, sz
from tests.reference import RandomModel, finite_difference, solve_matrix_ode

MODEL = RandomModel.draw(4, n=2)


def A(t):
    """The reference's generator, on column-stacked states."""
    units = np.eye(4).reshape(4, 2, 2).swapaxes(1, 2)
    return MODEL.drift(t, units).swapaxes(1, 2).reshape(4, 4).T


def bracket(X, Y):
    return X @ Y - Y @ X


def test_the_terms_are_the_logarithm_of_the_dyson_series():
    def dyson(t, P):
        return A(t) @ np.stack([np.eye(4), P[0], P[1]])

    P1, P2, P3 = solve_matrix_ode(dyson, np.zeros((3, 4, 4)), [0.2, 1.1])[-1]
    expected = [P1, P2 - P1 @ P1 / 2, P3 - (P1 @ P2 + P2 @ P1) / 2 + P1 @ P1 @ P1 / 3]
    np.testing.assert_allclose(
        jm.lie.magnus_terms(MODEL.generator(), 0.2, 0.9), expected, rtol=0, atol=1e-11
    )


def switched(T):
    return jm.Liouvillian(sz + jm.modulated(jm.PiecewiseConstant([T, 9.0], [2.0]), sx))


def test_two_constant_pieces_give_baker_campbell_hausdorff():
    X, Y = 0.37 * np.asarray(switched(0.37)(0.0)), 0.63 * np.asarray(switched(0.37)(1.0))
    expected = [X + Y, bracket(Y, X) / 2, bracket(Y - X, bracket(Y, X)) / 12]
    np.testing.assert_allclose(
        jm.lie.magnus_terms(switched(0.37), 0, 1), expected, rtol=0, atol=1e-14
    )


@pytest.mark.slow
def test_gradients_in_a_switching_time_and_the_length():
    def size(x):
        gen = switched(x)
        terms = jm.lie.magnus_terms(gen, 0.0, 3 * x, substeps=1)
        return (jnp.abs(terms) ** 2).sum() + jm.lie.norm_integral(gen, 0.0, 1.0).integral

    both = jax.jit(jax.value_and_grad(size))
    np.testing.assert_allclose(
        both(0.37)[1], finite_difference(lambda x: both(x)[0], 0.37), rtol=1e-8
    )


def test_too_few_pieces_warn():
    gen = jm.Liouvillian(sz + jm.modulated(jm.Fourier(0.01, sin=[1.0]), sx))
    with pytest.warns(jm.AccuracyWarning, match="Raise `substeps`"):
        jm.lie.magnus_terms(gen, 0.0, 1.0)


def test_the_norm_integral_matches_simpsons_rule():
    times = np.linspace(0.2, 1.1, 201)
    expected = simpson([np.linalg.norm(A(t), 2) for t in times], x=times)
    found = jm.lie.norm_integral(MODEL.generator(), 0.2, 0.9)
    np.testing.assert_allclose(found.integral, expected, rtol=1e-6)
    assert found.below_pi == (expected < np.pi)


def test_the_interaction_picture_can_lower_or_raise_the_integral():
    """The paper compares upper bounds, which leaves the integrals themselves in either order."""

    def both(H, H0):
        gen = jm.Liouvillian(H, jump_ops=[0.1 * sm])
        return [
            jm.lie.norm_integral(model, 0, 1) for model in (gen, jm.InteractionPicture(gen, H0))
        ]

    laboratory, rotating = both(25 * sz + 0.5 * sy, 25 * sz)
    np.testing.assert_allclose([laboratory[0], rotating[0]], [np.hypot(50, 1), 1], rtol=0.01)
    assert (laboratory.below_pi, rotating.below_pi) == (False, True)
    laboratory, rotating = both(0.5 * sz, 25 * sz)
    np.testing.assert_allclose([laboratory[0], rotating[0]], [1, 49], rtol=0.01)


@pytest.mark.slow
def test_the_propagator_solves_the_master_equation():
    ts = [0.2, 0.5, 1.1]
    expected = solve_matrix_ode(lambda t, P: A(t) @ P, np.eye(4), ts)
    np.testing.assert_allclose(
        jm.lie.propagator(MODEL.generator(), ts), expected, rtol=0, atol=1e-7
    )


@pytest.mark.slow
def test_one_first_order_step_is_the_exponential_of_the_first_term():
    gen = MODEL.generator()
    found = jm.lie.propagator(gen, [0.2, 0.5], method=jm.Magnus(order=1, substeps=1))[-1]
    np.testing.assert_allclose(
        found, expm(jm.lie.magnus_terms(gen, 0.2, 0.3)[0]), rtol=0, atol=1e-13
    )


@pytest.mark.slow
def test_single_precision(single_precision):
    integral = eqx.filter_jit(jm.lie.norm_integral)(switched(0.5), 0.0, 1.0).integral
    assert integral.dtype == np.float32
    np.testing.assert_allclose(integral, 1 + 5**0.5, rtol=1e-5)
