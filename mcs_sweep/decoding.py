"""Text as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path

from mcs_sweep.errors import InputError

_INVISIBLE = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " "})


def decode(raw: bytes, path: Path) -> tuple[str, bool]:
    """The file's text, with plain spaces and line ends, and whether its code page was guessed."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text, is_guess = raw.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"Cannot read {path}: it is damaged, cut short, or not text. Check the file.") from None
        text, is_guess = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True
    return re.sub(r"\r\r?\n|\r", "\n", text.translate(_INVISIBLE)), is_guess
