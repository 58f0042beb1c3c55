import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxmagnus.algebra.packing import pack, packed_matrix, packed_trace, stacked_matrix, unpack
from jaxmagnus.algebra.terms import Terms
from tests.reference import dag, random_hermitian, random_matrix


@given(st.integers(0, 2**32))
def test_packing_keeps_inner_products_and_maps(seed):
    rng = np.random.default_rng(seed)
    rho, X = (random_hermitian(rng, 3) for _ in range(2))
    np.testing.assert_allclose(unpack(pack(rho)), rho, rtol=0, atol=1e-15)
    assert np.isclose(pack(X) @ pack(rho), np.trace(X @ rho))
    assert np.isclose(packed_trace(pack(rho)), np.trace(rho))

    G, L, O = (random_matrix(rng, 3) for _ in range(3))
    terms = Terms(jnp.asarray(G), jnp.asarray(L[None]), jnp.asarray(O[None]))
    image = G @ rho + rho @ dag(G) + L @ rho @ dag(O) + O @ rho @ dag(L)
    np.testing.assert_allclose(terms.apply(rho), image, rtol=0, atol=1e-14)
    np.testing.assert_allclose(
        packed_matrix(terms.action()) @ pack(rho), pack(image), rtol=0, atol=1e-14
    )
    stacked = stacked_matrix(terms.action()) @ rho.T.ravel()
    np.testing.assert_allclose(stacked, image.T.ravel(), rtol=0, atol=1e-14)
