"""Finding the files of the source's top-level data/ and cluster/, of which a wheel holds a copy."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_COPY_IN_WHEEL = _PACKAGE / "shipped_files"


def shipped(folder: str, *endings: str) -> dict[str, Path]:
    """The folder's entries with one of these endings, by their names without it."""
    root = _COPY_IN_WHEEL if _COPY_IN_WHEEL.is_dir() else _PACKAGE.parent
    found = {}
    for ending in endings:
        for path in sorted((root / folder).glob(f"*{ending}")):
            found[path.stem] = path
    return found
