"""Turning the bytes of a user's text file into text."""

from typing import NamedTuple


class Decoded(NamedTuple):
    """A file's text, and whether its letters beyond ASCII can be trusted. Another code page reads as Windows-1252."""

    text: str
    is_unicode: bool


def decode(raw: bytes) -> Decoded:
    """Decode UTF-8, Windows-1252, or any Unicode that begins with a byte order mark."""
    from bs4 import UnicodeDammit  # here, so that importing the package stays quick

    decoded = UnicodeDammit(raw, user_encodings=["utf-8", "windows-1252"])
    is_unicode = str(decoded.original_encoding).startswith("utf") and not decoded.contains_replacement_characters
    return Decoded(decoded.unicode_markup or "", is_unicode)
