"""The bytes of a text file as UTF-8 with plain line ends."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from gwselect._errors import warn
from gwselect._memory import check_memory

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_OTHER_FORMATS = {
    rb"PK\x03\x04": ".xlsx or .zip",
    rb"\xd0\xcf\x11\xe0": ".xls",
    rb"\x1f\x8b": ".gz or .rds",
    rb"PAR1.*\0": ".parquet",
    rb"ARROW1\0": ".feather",
    rb"SQLite format 3\0": ".gpkg",
    rb"<stata_dta>": ".dta",
    rb"\$FL[23]@": ".sav",
    rb"\s*<(?:!doctype )?html|<\?xml": ".html or .xml",
}


def as_utf8(path: Path, encoding: str | None) -> bytes:
    raw = _content(path)
    for start, suffix in _OTHER_FORMATS.items():
        if re.match(start, raw[:200], re.DOTALL | re.IGNORECASE):
            raise ValueError(f"This is not delimited text. Should its name end in {suffix}?")
    if encoding or not raw.isascii() or b"\0" in raw or raw.endswith(b"\x1a"):
        raw = _decoded(raw, encoding or _marked_encoding(raw), path.name).encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not raw or raw.isspace():
        raise ValueError("There is no table in the file.")
    return raw


def check_room(size: int) -> None:
    check_memory(size / 8, "Reading it", "Split it, or leave columns out.")


def _content(path: Path) -> bytes:
    if path.suffix.lower() not in COMPRESSED:
        check_room(3 * path.stat().st_size)
        return path.read_bytes()
    content = bytearray()
    try:
        with COMPRESSED[path.suffix.lower()](path) as file:
            while piece := file.read(2**26):
                content += piece
                check_room(3 * len(content))
    except (EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"The file is damaged or cut short: {error}") from error
    return bytes(content)


def _decoded(raw: bytes, encoding: str | None, source: str) -> str:
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"There is no text encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        text = _code_page(raw, error, encoding, source)
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        line = len(text[: text.index("\0") + 1].splitlines())
        raise ValueError(
            f"Line {line} holds a zero byte: the file is damaged, is not text, or needs encoding=."
        )
    return text


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every other byte.
    start = raw[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(raw: bytes, error: UnicodeDecodeError, encoding: str | None, source: str) -> str:
    """Fall back on the commonest code page, and say so: the bytes cannot tell which it is."""
    line = len((raw[: error.start] + b".").splitlines())
    text = raw.decode("cp1252", errors="replace")
    # Four accented letters in a row suggest another script, such as Cyrillic. Valid UTF-8
    # elsewhere in the file suggests that it mixes encodings.
    unlikely = re.search(rb"[\xc0-\xff]{4}", raw) or not raw.decode(errors="ignore").isascii()
    if encoding or unlikely or "\ufffd" in text:
        raise ValueError(
            f"Line {line} is not valid {encoding or 'UTF-8'}. Name the file's encoding, "
            "such as encoding='cp1252', 'cp1250', 'cp1251' or 'cp932'. If it mixes encodings, "
            "save it again as UTF-8."
        ) from error
    if "\0" not in text.rstrip("\0"):
        example = text[max(error.start - 12, 0) : error.start + 12]
        warn(
            f"{source} is not UTF-8, and was read as Western European Windows text: line {line} "
            f"has {example!r}. Pass encoding='cp1252' if that is right, or else its encoding."
        )
    return text
