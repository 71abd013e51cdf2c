"""Decodes text files as editors and spreadsheets save them."""

import codecs
from collections.abc import Iterator
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_SNIFFED, _PIECE = 1 << 12, 1 << 18  # bytes that show the encoding, and characters read at once


def _encoding(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    with path.open("rb") as file:
        data = file.read(_SNIFFED)
    if data.startswith(_ARCHIVES):
        raise ValueError(f"{path} is a workbook or an archive, not text; give it its own ending")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    data = data.rstrip(b"\0")
    if encoding == "utf-8" and 4 * data.count(0) > len(data):  # UTF-16 without its mark
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return encoding


def read_pieces(path: Path) -> Iterator[str]:
    """Yields the text in runs of whole lines, with plain line ends. Bytes of a legacy code page
    become U+FFFD: which page it is cannot be known, so the caller must refuse them wherever they
    matter."""
    with path.open(encoding=_encoding(path), errors="replace", newline="") as file:
        while text := file.read(_PIECE) + file.readline():
            text = text.replace("\ufeff", "").rstrip("\x1a\0")
            if "\r" in text:
                text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            yield text


def read_text(path: Path) -> str:
    return "".join(read_pieces(path))
