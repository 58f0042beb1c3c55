"""The form of the trajectory loop that accelerators get: no branch, and no run-time length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmagnus as jm
from jaxmagnus.examples import readout, sm, squeezing, sx, sz
from tests.reference import brownian_path

PATH = brownian_path(0, 64, 1, 25, 2.5)
MODELS = {
    "qubit": (
        jm.Liouvillian(sz + jm.modulated(jnp.cos, 90 * sx), detectors=[jm.Homodyne(3 * sm + sz)]),
        [1, 0],
    ),
    "kets": squeezing(spin=3)[:2],
    "ladder": readout(levels=5)[:2],
}


def sampler(name):
    def run(source):
        options = {"noise" if isinstance(source, jm.Increments) else "key": source}
        options |= {"trajectories": 64, "method": jm.SplitMagnus(0.1)}
        return jm.smesolve(*MODELS[name], [0, 0.2, 0.2, 2.5], **options).states

    return run


def operations(operation):
    for region in operation.regions:
        for block in region:
            for inner in block:
                yield inner.operation
                yield from operations(inner.operation)


def is_constant(value):
    sources = getattr(value.owner, "operands", None)  # a block's argument has none
    return sources is not None and all(map(is_constant, sources))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_loop_lowered_for_cuda_never_waits_for_the_host(name):
    traced = jax.jit(sampler(name)).trace(jax.random.key(0))
    found = list(operations(traced.lower(lowering_platforms=("cuda",)).compiler_ir().operation))
    # The choice of platform is left behind as a case on a constant.
    branches = [op for op in found if op.name in ("stablehlo.case", "stablehlo.if")]
    decided_late = [str(op.location) for op in branches if not is_constant(op.operands[0])]
    assert [place[:300] for place in decided_late if "guards.py" not in place] == []
    conditions = [op.regions[0].blocks[0] for op in found if op.name == "stablehlo.while"]
    assert conditions
    for block in conditions:
        names = [inner.operation.name for inner in block]
        assert names == ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qubit", "ladder"])
def test_that_loop_gives_the_same_paths(name, monkeypatch):
    expected = sampler(name)(PATH)
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
    found = jax.jit(sampler(name))(PATH)
    jax.clear_caches()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)
