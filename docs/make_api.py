"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxmagnus as jm

PAGE = Path(__file__).with_name("api.md")
# Methods that users call. The others are for solvers.
METHODS = ("coarsen", "from_qutip", "to_qutip")


def signature(item: Any) -> str:
    """The parameters, without their annotations."""
    if inspect.isclass(item) and issubclass(item, Warning | jm.Result):
        return ""
    found = inspect.signature(item.__init__ if inspect.isclass(item) else item)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return re.sub(r"<function (\w+)[^>]*>", r"\1", str(inspect.Signature(bare)))


def entries(name: str, item: Any, depth: int) -> Iterator[str]:
    """The sections for one public name."""
    yield f"{'#' * depth} `{name}`"
    if callable(item):
        yield f"`{name}{signature(item)}`"
    text = inspect.cleandoc(item.__doc__)
    yield re.sub(r"^>>> .*?(?=\n\n|\Z)", r"```pycon\n\g<0>\n```", text, flags=re.S | re.M)
    members = item.__all__ if inspect.ismodule(item) else [m for m in METHODS if hasattr(item, m)]
    for member in members:
        if callable(getattr(item, member)) and getattr(item, member).__doc__:
            yield from entries(f"{name}.{member}", getattr(item, member), depth + 1)


def page() -> str:
    """The whole reference."""
    parts = ["# API", "Written from the docstrings by `python docs/make_api.py`."]
    for name in sorted(jm.__all__, key=str.lower):
        parts += entries(f"jm.{name}", getattr(jm, name), 2)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
