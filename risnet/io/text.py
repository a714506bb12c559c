"""Text files in any common encoding."""

import codecs
import io
from pathlib import Path

from risnet.core.errors import InputError
from risnet.core.limits import check_size

# Parsed text takes about this many times its bytes.
_EXPANSION = 50


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Only labels can be outside ASCII, and Latin-1 keeps different labels different.
        return data.decode("latin-1")


def read_lines(path: Path) -> list[str]:
    """The file's lines, each ending in a plain newline."""
    try:
        check_size(str(path), _EXPANSION * path.stat().st_size)
        return io.StringIO(_decode(path.read_bytes()).rstrip("\x1a"), newline=None).readlines()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is truncated, or is not a text file") from None
