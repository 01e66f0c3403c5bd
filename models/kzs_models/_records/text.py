"""From a file's bytes to its lines."""

import codecs
import re
import unicodedata
from pathlib import Path

from .options import option

MAX_MEGABYTES = 50

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a zip archive, or a workbook that is damaged or not .xlsx",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"CDF\x01": "a netCDF file",
    b"CDF\x02": "a netCDF file",
    b"\x89HDF": "a netCDF or HDF5 file",
}
# Byte-order marks left by joining files, zero-width spaces, and the end-of-file mark of DOS.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
# East Asian keyboards type digits and punctuation in these forms.
_FULL_WIDTH = re.compile("[\uff01-\uff5e]+")


def read_bytes(path: Path) -> bytes:
    limit = MAX_MEGABYTES * 10**6
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}. Give the path of a readable file.") from error
    if len(raw) > limit:
        raise ValueError(f"{path} is over the limit of {MAX_MEGABYTES} MB. Keep one basin, and one row for each day.")
    return raw


def decoded(path: Path, raw: bytes, encoding: str | None) -> str:
    for signature, kind in _BINARY_SIGNATURES.items():
        if raw.startswith(signature):
            raise ValueError(f"{path} is {kind}, not text. Save or unpack the record as CSV or .xlsx.")
    return _decode(path, raw, encoding)


def lines_of(path: Path, text: str) -> list[str]:
    text = _INVISIBLE.sub("", text)
    text = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)
    # A stray zero byte does no harm in a note, and is reported with its line in a value.
    if text.count("\0") > max(10, len(text) / 1000):
        raise ValueError(f"{path} is not text. Save the record as CSV, or give {option('encoding')}.")
    if not text.strip():
        raise ValueError(f"{path} is empty. A record has one row for each day.")
    # str.splitlines also breaks at form feeds and the like, and would not count lines as an editor does.
    return re.split(r"\r*\n|\r", text)


def _decode(path: Path, raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw)
    try:
        return raw.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known is None:
            # Line by line, because a UTF-8 file that was added to in another editor holds both.
            return "".join(map(_utf8_or_cp1252, raw.splitlines(keepends=True)))
        line = raw[: error.start].decode(known, errors="replace").count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: {raw[error.start : error.end]!r} is not {known} text. "
            f"Save the file as UTF-8, or give the right {option('encoding')}."
        ) from None


def _utf8_or_cp1252(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and separators, so a wrong guess can garble a heading but no value.
        return line.decode("cp1252", errors="replace")


def _unmarked_utf16(raw: bytes) -> str | None:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    head = raw[:2000]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    return None
