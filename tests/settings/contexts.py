"""Ways in which a user may call `f(x, key)` for each of two points, on two devices."""

import jax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P


def mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("sweep",), (kind,))


def plain(f, points, key):
    return [f(x, key) for x in points]


def pmap(f, points, key):
    return jax.pmap(f, in_axes=(0, None))(points, key)


def mapped(f, points, key, on):
    specs = {"in_specs": (P("sweep"), P()), "out_specs": P("sweep")}
    return jax.shard_map(lambda x, key: f(x[0], key)[None], mesh=on, **specs)(points, key)


def split(points, on):
    return jax.device_put(points, NamedSharding(on, P("sweep")))


def shard_map(f, points, key):
    return jax.jit(lambda x, key: mapped(f, x, key, mesh()))(split(points, mesh()), key)


def sharded_vmap(f, points, key):
    return jax.jit(jax.vmap(f, (0, None)))(split(points, mesh()), key)


def sharded_vmap_in_mesh(f, points, key):
    with jax.set_mesh(mesh()):
        return sharded_vmap(f, points, key)


def auto_sharded_vmap(f, points, key):
    return jax.jit(jax.vmap(f, (0, None)))(split(points, mesh(AxisType.Auto)), key)


def set_mesh(f, points, key):
    with jax.set_mesh(mesh()):
        return plain(f, points, key)


def jit_in_mesh(f, points, key):
    with jax.set_mesh(mesh()):
        return plain(jax.jit(f), points, key)


def placed(f, points, key):
    first, second = jax.devices()
    return [f(jax.device_put(x, first), jax.device_put(key, second)) for x in points]


def placed_jit(f, points, key):
    return [jax.jit(f)(*jax.device_put((x, key), jax.devices()[1])) for x in points]


def disable_jit(f, points, key):
    with jax.disable_jit():
        return plain(f, points, key)


def strict_promotion(f, points, key):
    with jax.numpy_dtype_promotion("strict"):
        return plain(f, points, key)


def strict_promotion_in_jit(f, points, key):
    return strict_promotion(jax.jit(f), points, key)


def transfer_guard(f, points, key):
    with jax.transfer_guard("disallow"):
        return plain(f, points, key)


def transfer_guard_in_jit(f, points, key):
    return transfer_guard(jax.jit(f), [jax.device_put(x) for x in points], key)
