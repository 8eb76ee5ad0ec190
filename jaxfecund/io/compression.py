"""A file that was compressed whole, as gzip does it and as R does to its own files."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable

from jaxfecund.errors import DataError
from jaxfecund.io.isolation import damaged

DECOMPRESSORS: dict[tuple[bytes, ...], Callable[[bytes], bytes]] = {
    (b"\x1f\x8b",): gzip.decompress,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.decompress,
    (b"\xfd7zXZ",): lzma.decompress,
}
SUFFIXES = (".gz", ".bz2", ".xz")


def decompressed(data: bytes) -> bytes:
    """The contents of a gzip, bzip2 or xz file. Any other file is returned as it is."""
    for signatures, decompress in DECOMPRESSORS.items():
        if data.startswith(signatures):
            try:
                data = decompress(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise damaged("compressed", str(error)) from None
            break
    if data[257:263] in (b"ustar\0", b"ustar "):
        raise DataError("it is a tar archive. Unpack it, and give the path of the table.")
    return data
