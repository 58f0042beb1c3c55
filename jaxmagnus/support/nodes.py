"""PyTree base classes for the values that every call builds, or reads, many times."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, dataclass_transform

import equinox as eqx
import jax


class Module(eqx.Module):
    """An `equinox.Module` whose bound methods are plain ones, not PyTrees.

    Making them PyTrees slows the reading of every field too, and took a third of a small run.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Node(abc.ABC):  # noqa: B024
    """Like `equinox.Module`, without the checks that make one take 30 times as long to build."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        data = [field.name for field in fields if field.name not in static]
        jax.tree_util.register_dataclass(cls, data, static)
