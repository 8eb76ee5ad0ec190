"""JAX's persistent compilation cache. Its files are executable code, so it is used only where it is private."""

from __future__ import annotations

import os
import platform
import stat
from contextlib import suppress
from pathlib import Path
from zlib import crc32

_MAX_BYTES = 200_000_000


def directory() -> Path:
    """One for each machine, since those that share a home directory may differ in their processors."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    machine = f"{crc32(platform.node().encode()):08x}"
    return (base if base.is_absolute() else Path.home() / ".cache") / "jaxfecund" / machine


def private_directory() -> Path | None:
    """The directory, made if need be; None if anyone but its user could put a file in it."""
    if not hasattr(os, "geteuid"):
        return None
    try:
        path = directory()
        path = path.parent.parent.resolve() / path.parent.name / path.name
        for folder in reversed([path, *path.parents]):
            if not os.path.lexists(folder):
                folder.mkdir(0o700, exist_ok=True)
            if not _safe(folder.lstat(), ours=folder in (path, path.parent)):
                return None
        return path if os.access(path, os.R_OK | os.W_OK | os.X_OK) else None
    except (OSError, RuntimeError):  # the latter if there is no home directory
        return None


def _safe(info: os.stat_result, ours: bool) -> bool:
    if not stat.S_ISDIR(info.st_mode):
        return False
    if ours:
        return info.st_uid == os.geteuid() and not info.st_mode & 0o077
    # Whoever can write in a directory above ours can put another in its place, unless that directory is sticky.
    own_group = info.st_gid == info.st_uid == os.geteuid()
    shared = info.st_mode & (0o002 if own_group else 0o022) and not info.st_mode & stat.S_ISVTX
    return info.st_uid in (0, os.geteuid()) and not shared


def configure(off: bool) -> None:
    path = None if off else private_directory()
    if path is None:
        return
    import jax

    with suppress(OSError):
        if sum(entry.stat().st_size for entry in os.scandir(path)) > _MAX_BYTES:
            _empty(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def mend(warning: str) -> bool:
    """Whether this is JAX's warning of an entry that it could not use, and compiled afresh instead.

    JAX never replaces an entry, so one that an interrupted run left half written is removed here.
    """
    if "persistent compilation cache" not in warning:
        return False
    if "Error reading" in warning and (path := private_directory()):
        _empty(path)
    return True


def _empty(path: Path) -> None:
    for entry in path.glob("*-cache"):
        with suppress(OSError):
            entry.unlink()
