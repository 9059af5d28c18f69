"""Turns a text file's bytes into UTF-8."""

import codecs
import re
import warnings

from bayesedu.data.columns import decode
from bayesedu.errors import DataError, DataWarning

# UTF-32's mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = {
    "cp1252": "Western",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "cp1254": "Turkish",
    "mac_roman": "old Mac",
    "cp850": "DOS",
    "gbk": "Chinese",
    "cp932": "Japanese",
}
# Read as Western, other code pages give symbols inside words, or long runs of accented letters.
_WESTERN = "\xa0À-ÏÑ-ÖØ-Üß-ïñ-öø-üÿœ€£°ªº\u2013\u2014\u2019\u201c\u201d"
_NOT_WESTERN = re.compile(f"[^\0-\x7f{_WESTERN}]|[À-ÿ]{{3}}")
_WORD_BYTES = rb"[A-Za-z\x80-\xff]{0,20}"


def as_utf8(raw: bytes, encoding: str | None, *, lenient: bool = False) -> bytes:
    """Decode by the file's own mark, else by `encoding`, else by what the bytes allow.

    If `lenient`, bytes that cannot be decoded are marked, with a warning in place of the error.
    """
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw[:4096])
    try:
        text = raw.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            line = raw[: error.start].decode(known, "replace").count("\n") + 1
            doubt = (
                f"Line {line} is not valid {known}. The file is damaged, or needs another "
                "`encoding`."
            )
            # In UTF-16 or UTF-32 a lost byte shifts all that follow it.
            wide = len("aa".encode(known)) > len("a".encode(known)) + 1
            text = _marked(raw, known, doubt, lenient and not wide)
        else:
            text = _legacy(raw, error.start, lenient)
    if _is_binary(text):
        raise DataError("It is not a text, Excel, Stata, SPSS or Parquet file.")
    # Fixed-width exports pad with NUL, and old Windows programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\0", "").rstrip("\x1a").encode()


def _is_binary(text: str) -> bool:
    return "\0" in text and bool(re.search(r"[\x01-\x08\x0e-\x1a]", text[:-1]))


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) < max(len(start) // 8, 1) or min(even, odd) > len(start) // 20:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _marked(raw: bytes, encoding: str, doubt: str, lenient: bool) -> str:
    if not lenient:
        raise DataError(doubt) from None
    warnings.warn(
        f"Part of the file is not readable text, so the columns with it cannot be used. {doubt}",
        DataWarning,
        stacklevel=2,
    )
    return decode(raw, encoding)


def _legacy(raw: bytes, position: int, lenient: bool) -> str:
    """No file says which code page it has: take Western if that is plausible, and say so."""
    text = raw.decode("cp1252", "replace")
    if _is_binary(text):
        return text
    odd = _NOT_WESTERN.search(text)
    position = odd.start() if odd else position
    before = re.split(rb"[^A-Za-z\x80-\xff]", raw[max(position - 20, 0) : position])[-1]
    word = before + re.findall(_WORD_BYTES, raw[position : position + 20])[0]
    readings = "; ".join(
        f"{reading!r} with encoding={name!r} ({region})"
        for name, region in _CODE_PAGES.items()
        if "\ufffd" not in (reading := word.decode(name, "replace"))
    )
    line = raw.count(b"\n", 0, position) + 1
    if odd:
        doubt = (
            f"It is not UTF-8, and does not say which code page it uses. Line {line} has "
            f"{readings}. Give the `encoding` that is right."
        )
        return _marked(raw, "utf-8", doubt, lenient)
    warnings.warn(
        f"The file is not UTF-8, and was read as cp1252. Line {line} has {readings}. "
        "Give `encoding` to confirm or correct this.",
        DataWarning,
        stacklevel=2,
    )
    return text
