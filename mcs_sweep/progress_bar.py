"""A progress bar with a line of text, on a terminal or in a notebook."""

import html
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

Show = Callable[[float, str], None]  # takes the share that is done, and a line of text


def progress_bar(text: str) -> AbstractContextManager[Show | None]:
    """A bar that vanishes at the end, or None where there is only room for plain lines."""
    from rich.console import Console  # here, so that importing the package stays quick

    console = Console(stderr=True)
    if console.is_jupyter:
        return _notebook_bar(text)
    return _terminal_bar(text) if console.is_terminal else nullcontext()


@contextmanager
def _notebook_bar(text: str) -> Iterator[Show]:
    """Rich would need ipywidgets. Every notebook can replace an output."""
    from IPython.display import display

    def output(share: float, text: str) -> dict[str, str]:
        return {"text/plain": text, "text/html": f'<progress value="{share:.3f}"></progress> {html.escape(text)}'}

    handle = display(output(0.0, text), raw=True, display_id=True)
    try:
        yield lambda share, text: handle.update(output(share, text), raw=True)
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


@contextmanager
def _terminal_bar(text: str) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(), TextColumn("{task.description}", markup=False)
    bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False)
    task = bar.add_task(text, total=1.0)

    def show(share: float, text: str) -> None:
        with suppress(OSError):
            bar.update(task, completed=share, description=text, refresh=True)

    try:
        with suppress(OSError):
            bar.start()
        yield show
    finally:
        with suppress(OSError):
            bar.stop()
