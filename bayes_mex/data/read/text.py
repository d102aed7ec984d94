"""Decode text files, whichever program wrote them."""

from __future__ import annotations

import codecs
import re
import unicodedata
from pathlib import Path

from bayes_mex.data.read.files import read_bytes
from bayes_mex.errors import BayesMexError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an Excel workbook (.xlsx)",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls)",
    b"PAR1\x15": "a Parquet file (.parquet)",
    b"<stata_dta>": "a Stata file (.dta)",
    b"MATLAB 5.0": "a MATLAB file (.mat)",
    b"SQLite format": "a GeoPackage (.gpkg)",
    b"version https://git-lfs": "a Git LFS pointer to the real file",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
}
# Bytes that are not UTF-8, as `surrogateescape` leaves them, read in the Western Windows code page.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_CODE_PAGES = (
    "'cp1252' (Western), 'cp1250' (Central European), 'cp1251' (Cyrillic), 'gbk', 'cp932' or 'cp949'"
)


def read_text(file: Path, encoding: str | None = None) -> bytes:
    """The file's text as UTF-8 with composed accents, no byte-order mark, and \\n at the ends of lines."""
    raw = read_bytes(file)
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            raise BayesMexError(f"{file} is {kind}, not text. Check the file and its extension.")
    encoding = _marked(raw) or encoding
    if encoding is not None or not raw.isascii():
        text = _guess(raw, file) if encoding is None else _decode(raw, encoding, file)
        raw = unicodedata.normalize("NFC", text.replace("\ufeff", "")).encode(errors="replace")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := raw.find(b"\0")) >= 0:
        raise BayesMexError(
            f"{file} has a zero byte in line {_line(raw, at):,}, so it is damaged or is not text. "
            "Export it again, as CSV in UTF-8."
        )
    return raw.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def _line(raw: bytes, at: int) -> int:
    return raw.count(b"\n", 0, at) + 1


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    for encoding, zeros, letters in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _decode(raw: bytes, encoding: str, file: Path) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeError as error:
        raise BayesMexError(
            f"{file} is not valid {encoding} in line {_line(raw, getattr(error, 'start', 0)):,}. "
            "It is damaged, or has another encoding."
        ) from error
    except (LookupError, TypeError) as error:
        raise BayesMexError(f"encoding={encoding!r} is not known. Try 'utf-8', {_CODE_PAGES}.") from error


def _guess(raw: bytes, file: Path) -> str:
    """UTF-8, or else a code page. No file says which it has, so the user is shown a word to judge by."""
    try:
        return raw.decode()
    except UnicodeDecodeError as error:
        at = error.start
    line, start = _line(raw, at), max(at - 12, raw.rfind(b"\n", 0, at) + 1)
    sample = raw[start : at + 16].splitlines()[0]
    runs = re.findall(rb"[\x80-\xff]+", raw[at : at + 100_000])
    foreign = [run for run in runs if run.decode(errors="ignore").encode() != run]
    if sum(len(run) for run in foreign if len(run) > 3) <= sum(map(len, foreign)) / 4:
        name = "cp1252"  # accents stand alone among plain letters
        text, shown = (part.decode(errors="surrogateescape").translate(_WESTERN) for part in (raw, sample))
    elif all(_is_cyrillic(run.decode("cp1251", "replace")) for run in runs if len(run) > 3):
        name, text, shown = "cp1251", raw.decode("cp1251", "replace"), sample.decode("cp1251", "replace")
    else:
        raise BayesMexError(
            f"{file} is not UTF-8 (line {line:,}), and its code page cannot be told. Save it as UTF-8, or "
            f"pass encoding=, such as {_CODE_PAGES}."
        )
    warn(
        f"{file} is not UTF-8 and was read as {name}, so that line {line:,} has {shown!r}. "
        "If those letters are wrong, pass encoding=."
    )
    return text


def _is_cyrillic(word: str) -> bool:
    letters = word.strip("«»“”„№–—\xa0")
    return bool(re.fullmatch("[А-яЁёІіЇїЄєҐґЎў]*", letters)) and (letters[1:].islower() or letters.isupper())
