"""JAX's cache of compiled code on disk: where it is, and that its files are whole.

JAX writes each entry in place, and never again. One that a killed process or a full disk cut short
would give a warning, and be compiled anew, in every later run.
"""

import contextlib
import importlib
import json
import os
import zlib
from pathlib import Path
from typing import Any

import jax

# The sizes at which entries were found whole, so that each is read only once.
_LEDGER = "jaxmagnus-checked.json"
# How the two formats that JAX writes begin.
_ZLIB, _ZSTD = b"\x78", b"\x28\xb5\x2f\xfd"


def keep_compiled_code(cache: bool | str | os.PathLike) -> None:
    """Switch the cache on, in the given folder, or else in JAX's own or the user's."""
    config: Any = jax.config
    if not config.jax_enable_compilation_cache:
        return
    if not isinstance(cache, bool):
        folder = Path(cache).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        config.update("jax_compilation_cache_dir", str(folder))
    elif not config.jax_compilation_cache_dir:
        from platformdirs import user_cache_path

        folder = user_cache_path("jaxmagnus", appauthor=False)
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            return  # a read-only home only makes the next start slower
        config.update("jax_compilation_cache_dir", str(folder))
    # A run is many small programs, which JAX would not think worth keeping.
    config.update("jax_persistent_cache_min_compile_time_secs", 0)
    remove_broken_entries(Path(config.jax_compilation_cache_dir))


def remove_broken_entries(folder: Path) -> None:
    """Delete the entries that cannot be unpacked, so that JAX writes them again.

    Other processes may share the folder. At worst, an entry that one is writing is compiled twice.
    """
    try:
        known = dict(json.loads((folder / _LEDGER).read_bytes()))
    except (OSError, TypeError, ValueError):
        known = {}
    whole = {}
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            size = path.stat().st_size
            if known.get(path.name) != size and _is_broken(path.read_bytes()):
                path.unlink()
            else:
                whole[path.name] = size
    if whole != known:
        with contextlib.suppress(OSError):
            (folder / _LEDGER).write_text(json.dumps(whole), encoding="utf-8")


def _is_broken(entry: bytes) -> bool:
    """An entry in a format that is unknown here counts as whole."""
    if len(entry) < len(_ZSTD):
        return True
    library = zlib if entry.startswith(_ZLIB) else _zstd() if entry.startswith(_ZSTD) else None
    try:
        return library is not None and not library.decompress(entry)
    except Exception:  # each library has its own error
        return True


def _zstd() -> Any:
    for name in "compression.zstd", "zstandard":
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return None
