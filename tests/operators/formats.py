"""One complex, asymmetric matrix in each format, beside its entries."""

import numpy as np
import scipy.sparse

from jaxmagnus.operators.banded import Banded
from jaxmagnus.operators.dense import Dense
from jaxmagnus.operators.matrix import Chain, Sum
from jaxmagnus.operators.scattered import Scattered
from tests.reference import random_matrix

N = 12


def band(rng, offsets, n=N):
    full = random_matrix(rng, n, 3.0)
    return sum(np.diag(np.diagonal(full, d), d) for d in offsets)


def every_format(seed):
    """{name: (matrix, array)}."""
    rng = np.random.default_rng(seed)
    full, block, bands = random_matrix(rng, N), random_matrix(rng, 3), band(rng, [-5, 0, 1])
    local = np.kron(np.kron(np.eye(2), block), np.eye(2))
    sparse = scipy.sparse.coo_array(full * (rng.random((N, N)) < 0.2))

    def banded(array):
        padded = {
            d: np.pad(np.diagonal(array, d), (max(-d, 0), max(d, 0))) for d in range(1 - N, N)
        }
        return Banded.from_diagonals(N, padded)

    return {
        "zero": (Banded({}, N), np.zeros((N, N))),
        "banded": (banded(bands), bands),
        "real": (banded(bands.real), bands.real),
        "dense": (Dense(full), full),
        "local": (Dense(block, 2, 2), local),
        "scattered": (Scattered.of(N, sparse.row, sparse.col, sparse.data), sparse.toarray()),
        "sum": (Sum((banded(bands), Dense(block, 2, 2))), bands + local),
        "chain": (Chain(banded(bands), Dense(block, 2, 2)), bands @ local),
    }
