"""Call Python from compiled code, in a way that JAX's persistent cache can keep.

JAX 0.10 stores no program with a callback, because a callback is an address in one process. An FFI
target is a name, which every process can register, so one is used there. It also runs on every
device. The structures below are the leading fields of those in jaxlib's `xla/ffi/api/c_api.h`,
which are the same from 0.10 to 0.12.
"""

import ctypes
import dataclasses
import functools
import json
import threading
import traceback
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, Bool

Receiver = Callable[[str, dict[str, Any]], None]

_API_VERSION = 0, 3
_METADATA_QUERY, _INVALID_ARGUMENT = 1, 3
# Two threads would each register a handler under one name, and the cache would keep only one alive.
_registering = threading.Lock()


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_HEADER: dict[str, Any] = {"struct_size": c_size_t, "extension": c_void_p}
_Version = _structure(**_HEADER, major=c_int, minor=c_int)
_Metadata = _structure(struct_size=c_size_t, version=_Version, traits=ctypes.c_uint32)
_Query = _structure(struct_size=c_size_t, type=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Error = _structure(**_HEADER, message=c_char_p, code=c_int)
_Create = ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
_Api = _structure(**_HEADER, version=_Version, internal=c_void_p, create_error=_Create)
_Buffer = _structure(**_HEADER, dtype=c_int, data=c_void_p)
_Buffers = _structure(**_HEADER, size=c_int64, types=c_void_p, items=POINTER(POINTER(_Buffer)))
_Text = _structure(start=c_void_p, length=c_size_t)
_Texts = _structure(
    **_HEADER, size=c_int64, types=c_void_p, names=c_void_p, items=POINTER(POINTER(_Text))
)
_Frame = _structure(
    **_HEADER,
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
    attributes=_Texts,
)
_Handler = ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))


def call_host(
    receiver: Receiver, text: str, details: dict[str, Array], *, always: bool, by_name: bool = False
) -> Bool[Array, ""]:
    """A flag that is ready once `receiver(text, details)` has run. `details` are scalars.

    `receiver` is a function at the top of a module. Unless `always`, the call is dropped if the
    flag is not used. `by_name` is for programs that run on a CPU: the call then costs less, holds
    up no caller, and logs nothing if it raises.
    """
    if by_name or _calls_by_name(always):
        request = json.dumps([text, {name: str(value.dtype) for name, value in details.items()}])
        with _registering:
            primitive, _ = _primitive(receiver, always)
        return primitive.bind(*details.values(), request=request)
    return _call_back(receiver, text, details, always=always)


def _call_back(
    receiver: Receiver, text: str, details: dict[str, Array], *, always: bool
) -> Bool[Array, ""]:
    """`call_host` by one of JAX's own callbacks."""
    callback: Any = _Callback(receiver, text)
    if always:
        jax.debug.callback(callback, details)
        return jnp.asarray(True)
    return jax.pure_callback(callback, jax.ShapeDtypeStruct((), bool), details)


def is_in_host_call(frame: FrameType | None) -> bool:
    """Whether XLA has called the Python code of this frame by name."""
    return any(caller.f_code is _handle.__code__ for caller, _ in traceback.walk_stack(frame))


@dataclasses.dataclass(frozen=True)
class _Callback:
    """A callback that `identify` can read, as it could not a closure."""

    receiver: Receiver
    text: str

    def __call__(self, details: dict[str, Any]) -> np.bool_:
        self.receiver(self.text, details)
        return np.True_


def _calls_by_name(always: bool) -> bool:
    if jax.default_backend() != "cpu":
        return False
    config: Any = jax.config
    is_cached = bool(config.jax_compilation_cache_dir and config.jax_enable_compilation_cache)
    is_cached &= jaxlib.__version__.startswith("0.10.")
    # A callback runs on one device. If it raised there, the others would wait for that one.
    return is_cached or (not always and jax.device_count() > 1)


@functools.cache
def _primitive(receiver: Receiver, always: bool) -> tuple[Primitive, Any]:
    """The operation that calls `receiver`, and its handler, which must stay alive."""
    name = f"jaxmagnus_callback{receiver.__name__}"
    handler = _Handler(functools.partial(_handle, receiver))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    # The effect of `ffi_call` is refused inside `jax.checkpoint`; that of a debug callback is not.
    effects = jax.make_jaxpr(lambda: jax.debug.callback(print))().effects if always else frozenset()

    def call_now(*values: Any, request: str) -> np.ndarray:
        text, types = json.loads(request)
        receiver(text, dict(zip(types, values, strict=True)))
        return np.asarray(True)

    def call_back(*values: Array, request: str) -> Array:
        text, types = json.loads(request)
        return _call_back(receiver, text, dict(zip(types, values, strict=True)), always=always)

    def lower(context: Any, *values: Any, request: str) -> Any:
        # XLA splits a program over devices only if each side effect is tied to one, as JAX's are.
        is_split = getattr(context.module_context.axis_context, "num_devices", 1) > 1
        rule: Any = jax.ffi.ffi_lowering(name, has_side_effect=always)
        if always and is_split:
            rule = mlir.lower_fun(call_back, multiple_results=False)
        return rule(context, *values, request=request)

    primitive = Primitive(name)
    primitive.def_impl(call_now)
    primitive.def_effectful_abstract_eval(
        lambda *_, request: (jax.core.ShapedArray((), np.dtype(bool)), effects)
    )
    mlir.register_lowering(primitive, lower)
    return primitive, handler


def _handle(receiver: Receiver, pointer: Any) -> int | None:
    """Answer XLA's question about the version, or make the call. It returns XLA's error, if any."""
    frame = pointer.contents
    query = ctypes.cast(frame.extension, POINTER(_Query))
    if query and query.contents.type == _METADATA_QUERY:
        metadata = query.contents.metadata.contents
        metadata.version.struct_size, metadata.traits = ctypes.sizeof(_Version), 0
        metadata.version.major, metadata.version.minor = _API_VERSION
        return None
    try:
        request = frame.attributes.items[0].contents
        text, types = json.loads(ctypes.string_at(request.start, request.length))
        details = {}
        for i, (name, dtype) in enumerate(types.items()):
            data = ctypes.string_at(
                frame.arguments.items[i].contents.data, np.dtype(dtype).itemsize
            )
            details[name] = np.frombuffer(data, dtype)[0]
        ctypes.memset(frame.results.items[0].contents.data, 1, 1)
        receiver(text, details)
    except BaseException as error:  # ctypes would print it, and carry on
        message = f"{type(error).__name__}: {error}".encode()
        report = _Error(ctypes.sizeof(_Error), None, message, _INVALID_ARGUMENT)
        return frame.api.contents.create_error(ctypes.byref(report))
    return None
