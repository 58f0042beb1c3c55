"""Typeset formulas while the site is built, so that a browser needs no script and no network.

LaTeX between dollar signs becomes MathML. Prose and docstrings are in Unicode, where x_k and h^2
become indices and powers.
"""

import html
import re

from latex2mathml.converter import convert

_LATEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_NOT_PROSE = re.compile(r"(<(?:code|math|h\d)\b.*?</(?:code|math|h\d)>|<[^>]*>)", re.S)
# After two small letters, an underscore is part of a name.
_INDEX = re.compile(r"(?<=[^\s_])(?<![a-z]{2})_(?:\{([^}]+)\}|([a-z0-9]+|[A-Z]))")
_POWER = re.compile(r"(?<=\S)\^(?:\(([^)]+)\)|(\d+(?:\.\d+)?|[a-z∞]))")


def on_page_content(content: str, **_: object) -> str:
    parts = _NOT_PROSE.split(_LATEX.sub(_mathml, content))
    parts[::2] = map(_with_scripts, parts[::2])
    return "".join(parts)


def _mathml(found: re.Match[str]) -> str:
    return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


def _with_scripts(text: str) -> str:
    return _POWER.sub(r"<sup>\1\2</sup>", _INDEX.sub(r"<sub>\1\2</sub>", text))
