"""Text in a figure: its fonts and sizes, names from a store, and line breaks."""

import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import rcParams
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path

_MOST_CHARACTERS = 400
# No line may break within a formula or brackets, or around an equals sign.
_WORD = re.compile(r"(?:\\\$|\$[^$]*\$|\([^$)]*\)| = |\S)+")


@contextmanager
def fonts(in_print: bool) -> Iterator[None]:
    """Set the fonts and sizes of all text that is made within the block."""
    settings: dict[Any, Any] = {
        # Matplotlib's own font has the signs that the user's may lack, such as ≪.
        "font.family": [*rcParams["font.family"], "DejaVu Sans"],
        "axes.titlesize": "medium",
        "legend.fontsize": "small",
    }
    if in_print:  # journals ask for 7 points or more
        settings |= {"font.size": 8, "axes.labelsize": 8, "legend.fontsize": 7}

    # `rc_context` would also undo the settings that a notebook makes when its first figure is created.
    before = {key: rcParams[key] for key in settings}
    rcParams.update(settings)
    try:
        yield
    finally:
        rcParams.update(before)


def small() -> float | str:
    """The size of the legend's text, and of remarks within a panel."""
    return rcParams["legend.fontsize"]


def literal(text: str) -> str:
    """Escape text from a store, so that it is not read as a formula. A letter that no font has shows its code."""
    typefaces = [get_font(findfont(FontProperties(family=[family]))) for family in rcParams["font.family"]]
    shown = ""
    for character in text[:_MOST_CHARACTERS]:
        if not character.isprintable():
            shown += " "
        elif any(typeface.get_char_index(ord(character)) for typeface in typefaces):
            shown += character
        else:
            shown += ascii(character).strip("'")
    return shown.replace("$", r"\$")


def wrapped(text: str, inches: float, size: float | str = "medium") -> str:
    """Break the text into lines of at most this width."""
    if _width(text.replace("\n", " "), size) <= inches:
        return text
    lines = [""]
    for word in _WORD.findall(text):
        longer_line = f"{lines[-1]} {word}".lstrip()
        if _width(longer_line, size) <= inches:
            lines[-1] = longer_line
        elif "$" in word:  # a formula cannot be broken
            lines.append(word)
        else:
            fitting_letters = int(len(word) * inches / _width(word, size))
            lines += textwrap.wrap(word, max(fitting_letters, 4))
    return "\n".join(lines).lstrip("\n")


def _width(line: str, size: float | str) -> float:
    """The width of a line in inches. Setting a formula is slow, so each of its commands counts as one letter."""
    letters = re.sub(r"\$?\\[a-z]+", "x", line)
    points, _, _ = text_to_path.get_text_width_height_descent(letters, FontProperties(size=size), ismath=False)
    return points / 72
