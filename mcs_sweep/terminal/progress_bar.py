"""A progress bar with a line of text, on a terminal or in a notebook."""

import html
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

Show = Callable[[float, str], None]  # takes the share that is done, and a line of text


def progress_bar(text: str) -> AbstractContextManager[Show | None]:
    """Open a bar that vanishes at the end.

    The context gives a function that updates the bar, or None where the output only takes plain lines, as a log does.
    """
    from rich.console import Console  # here, so that importing the package stays quick

    console = Console(stderr=True)
    if console.is_jupyter:
        return _notebook_bar(text)
    if console.is_terminal:
        return _terminal_bar(text)
    return nullcontext()


@contextmanager
def _notebook_bar(text: str) -> Iterator[Show]:
    """A bar as a piece of HTML that is replaced at each update. Rich's own bar would need ipywidgets."""
    from IPython.display import display

    def output(share: float, text: str) -> dict[str, str]:
        markup = f'<progress value="{share:.3f}"></progress> {html.escape(text)}'
        return {"text/plain": text, "text/html": markup}

    handle = display(output(0.0, text), raw=True, display_id=True)
    try:
        yield lambda share, text: handle.update(output(share, text), raw=True)
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


@contextmanager
def _terminal_bar(text: str) -> Iterator[Show]:
    """A bar on standard error. Failures to draw it are ignored: a terminal that is gone must not cost results."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    bar = Progress(
        BarColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    )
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
