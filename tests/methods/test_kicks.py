import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxmagnus as jm
from jaxmagnus.algebra.packing import pack
from jaxmagnus.examples import sx, sz
from jaxmagnus.methods.sde.kicks import (
    DiagonalKick,
    SeriesKick,
    SparseKick,
    choose_kick,
    detectors_commute,
)
from tests.reference import dag, random_hermitian, random_matrix, random_state

RNG = np.random.default_rng(0)
LADDER = np.diag(np.sqrt([1.0, 2.0, 3.0]), 1)


@pytest.mark.parametrize(
    ("operators", "kind"),
    [
        ([np.diag([1.0, 1.0, -2.0, 0.5])], DiagonalKick),
        ([np.eye(2)], DiagonalKick),
        ([random_hermitian(RNG, 3)], DiagonalKick),
        ([np.kron(sx, np.eye(2)), np.kron(np.eye(2), sz)], DiagonalKick),
        ([np.diag(np.sqrt(np.arange(1.0, 10)), 1)], SeriesKick),
        ([np.kron(np.eye(2), LADDER)], SparseKick),
        ([np.kron(LADDER.T * (1 + 2j), np.eye(2)), np.kron(1j * LADDER.T, sz)], SparseKick),
        ([random_matrix(RNG, 3).real], SeriesKick),
        ([random_matrix(RNG, 3), random_matrix(RNG, 3)], SeriesKick),
    ],
)
def test_kick_equals_exponential_on_both_sides(operators, kind):
    n = len(operators[0])
    kick = choose_kick(jm.Liouvillian(np.zeros((n, n)), detectors=[*map(jm.Homodyne, operators)]))
    assert type(kick) is kind
    basis = np.eye(n) if kick.basis is None else np.asarray(kick.basis)
    measured = dag(basis) @ np.array(operators, complex) @ basis
    rho = random_state(np.random.default_rng(1), n)
    y = np.outer([1.0, -0.6][: len(operators)], [0.0, 0.3, -7.0])
    state = np.repeat(pack(rho).reshape(n, n, 1), 3, axis=2)
    apply = eqx.filter_jit(lambda kick, M, state, y: kick.apply(kick.plan(M), state, y, False))
    kicked = np.asarray(apply(kick, jnp.asarray(measured), state, y))
    for i in range(3):
        expected = rho
        for M, size in zip(measured, y[:, i], strict=True):
            K = scipy.linalg.expm(size * M)
            expected = K @ expected @ dag(K)
        got = kicked[..., i].ravel() / np.trace(kicked[..., i])
        np.testing.assert_allclose(
            got, pack(expected) / np.trace(expected).real, rtol=0, atol=1e-12
        )


def test_commutation_is_judged_between_channels():
    def commute(*detectors):
        return detectors_commute(jm.Liouvillian(sz, detectors=detectors))

    assert commute(jm.Heterodyne(sz + jm.modulated(jnp.sin, sx)))
    assert commute(jm.Homodyne(sz), jm.Heterodyne(3 * sz))
    assert not commute(jm.Homodyne(1e-9 * sz), jm.Homodyne(1e-9 * sx))
