"""Random bits as a pure function of a key and a counter."""

import numpy as np
from jaxtyping import Array


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own cipher, Threefry-2x32, written out: on CPUs JAX runs it as a slow loop."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = counter[0] + key[0], counter[1] + key[1]
    for block in range(1, 6):
        for shift in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + schedule[block % 3], b + schedule[(block + 1) % 3] + np.uint32(block)
    return a, b
