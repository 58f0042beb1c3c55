"""A PyTree base class for internal values that every call builds many of."""

import abc
import dataclasses
from typing import Any, dataclass_transform

import equinox as eqx
import jax


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Node(abc.ABC):  # noqa: B024
    """Like `equinox.Module`, without the checks that make one take 30 times as long to build."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        data = [field.name for field in fields if field.name not in static]
        jax.tree_util.register_dataclass(cls, data, static)
