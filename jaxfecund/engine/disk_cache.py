"""Compiled kernels on disk, so that a new process need not compile them again.

A file is named by a digest of all that its machine code depends on. So machines that share a home folder share one
directory, and its limit in size. The files are executable, so they are kept only where they are private.
"""

from __future__ import annotations

import os
import pickle
import platform
import stat
import sys
import tempfile
import time
import zlib
from contextlib import suppress
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from hashlib import sha256
from itertools import takewhile
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

_MAX_BYTES = 200_000_000
_DIGEST_BYTES = sha256().digest_size
_PACKAGE = Path(__file__).parents[1]
# These two layers import no other, so a kernel made only of their code stays valid when the rest changes.
_SELF_CONTAINED = frozenset({"engine", "likelihoods"})
_IMPORTED_AT = time.time()


def path_of(static: Any, device: Any, signature: Any) -> Path | None:
    """The file for a kernel, or None if it must not be stored.

    `static` is the kernel's function and its fixed arguments. `signature` is anything else that affects its code, and
    is identified by its repr.
    """
    folder = private_directory()
    name = folder and name_of(static, device, signature)
    return folder / name if folder and name else None


def load(path: Path | None, device: Any) -> Any:
    """The executable that is kept at the path. It raises an error if there is none."""
    code = read(path) if path else None
    if code is None:
        raise FileNotFoundError(path)
    _link_lapack(device)
    executable, arguments, results = pickle.loads(code)
    return deserialize_and_load(executable, arguments, results, backend=device.client, execution_devices=[device])


def store(path: Path | None, compiled: Any) -> None:
    # What comes out of JAX's own cache cannot be stored again, and a program that has one gains little from ours.
    flags = jax.config.values
    if path and not (flags["jax_compilation_cache_dir"] and flags["jax_enable_compilation_cache"]):
        with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # a back end may not store code
            write(path, pickle.dumps(serialize(compiled)))


@cache
def _link_lapack(device: Any) -> None:
    """Make JAX link LAPACK, which it does only on lowering a call to it. A loaded kernel would crash otherwise."""
    with jax.default_device(device):
        jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False)).lower(np.eye(1))


# Names


class _Unnameable(Exception):
    """Code or data whose name does not fix its meaning, such as a user's function, which may be a closure."""


def name_of(static: Any, device: Any, signature: Any) -> str | None:
    """The digest that names a kernel's file, or None if the kernel holds something that has no reliable name."""
    layers: set[str] = set()
    try:
        description = _described(static, layers)
        source = _source(layers <= _SELF_CONTAINED)
    except (_Unnameable, OSError):
        return None
    target = device.id, device.device_kind, device.client.platform_version
    settings = os.environ.get("XLA_FLAGS"), jax.default_matmul_precision.value
    return sha256(repr((description, signature, source, _machine(), target, settings)).encode()).hexdigest()


def _described(value: Any, layers: set[str]) -> Any:
    """The value as nested strings that are the same in every process. The layers of its code are added to `layers`."""
    if value is None or type(value) in (bool, int, float, str, bytes) or isinstance(value, np.generic):
        return repr(value)
    if type(value) is tuple:
        return [_described(item, layers) for item in value]
    code = value if isinstance(value, FunctionType) else type(value)
    package, _, module = code.__module__.partition(".")
    if package != _PACKAGE.name or "<" in code.__qualname__:
        raise _Unnameable
    layers.add(module.partition(".")[0])
    if isinstance(value, FunctionType | Enum):
        parts: Any = getattr(value, "name", None)
    elif is_dataclass(value):
        parts = tuple(getattr(value, field.name) for field in fields(value))
    elif isinstance(value, tuple):
        parts = tuple(value)
    else:
        raise _Unnameable
    return module, code.__qualname__, _described(parts, layers)


@cache
def _source(self_contained: bool) -> str:
    """A digest of the source files that a kernel may have been traced from."""
    folders = [_PACKAGE / layer for layer in _SELF_CONTAINED] if self_contained else [_PACKAGE]
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    # A file that has changed since it was imported is not the code that runs.
    if not files or any(file.stat().st_mtime > _IMPORTED_AT for file in files):
        raise _Unnameable
    return sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _machine() -> tuple[Any, ...]:
    """The libraries' versions, and the processor's model and instruction set or, if those are not listed, the host."""
    processor = []
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        first_core = takewhile(str.strip, lines)
        processor = [line for line in first_core if line.startswith(("model", "flags", "CPU part", "Features"))]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return versions, platform.machine(), processor or platform.node()


# Files


def directory() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".cache") / "jaxfecund"


def private_directory() -> Path | None:
    """The directory, made if need be; None if it is turned off, or if anyone but its user could put a file in it."""
    off = os.environ.get("JAXFECUND_NO_CACHE", "").strip().lower() not in ("", "0", "false", "no", "off")
    if off or not hasattr(os, "geteuid"):
        return None
    try:
        path = directory()
        path = path.parent.resolve() / path.name
        for folder in reversed([path, *path.parents]):
            if not os.path.lexists(folder):
                folder.mkdir(0o700, exist_ok=True)
            if not _safe(folder.lstat(), ours=folder == path):
                return None
        return path if os.access(path, os.R_OK | os.W_OK | os.X_OK) else None
    except (OSError, RuntimeError):  # the latter if there is no home directory
        return None


def _safe(info: os.stat_result, ours: bool) -> bool:
    """Whether no other user can change this directory. `ours` marks the cache itself, which others may not read."""
    if not stat.S_ISDIR(info.st_mode):
        return False
    if ours:
        return info.st_uid == os.geteuid() and not info.st_mode & 0o077
    # Whoever can write in a directory above ours can put another in its place, unless that directory is sticky.
    own_group = info.st_gid == info.st_uid == os.geteuid()
    shared = info.st_mode & (0o002 if own_group else 0o022) and not info.st_mode & stat.S_ISVTX
    return info.st_uid in (0, os.geteuid()) and not shared


def read(path: Path) -> bytes | None:
    """A file's code, or None if the file is missing or damaged. Reading marks it as recently used."""
    try:
        content = path.read_bytes()
        os.utime(path)
    except OSError:
        return None
    digest, packed = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return zlib.decompress(packed) if sha256(path.name.encode() + packed).digest() == digest else None


def write(path: Path, code: bytes) -> None:
    """Write a file atomically. Errors are ignored, since a full disk costs only the time to compile again."""
    packed = zlib.compress(code, 1)
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(sha256(path.name.encode() + packed).digest() + packed)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    """Delete the least recently used files, until the rest take at most `_MAX_BYTES`."""
    files, total = [], 0
    for path in folder.rglob("*"):
        with suppress(OSError):  # another process may be trimming too
            info = path.stat()
            files.append((info.st_mtime, info.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > _MAX_BYTES:
            with suppress(OSError):
                path.unlink()
