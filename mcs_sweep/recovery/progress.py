"""The count of iterations, and a progress bar that appears once the work has taken a while."""

import time
from collections.abc import Iterator
from contextlib import ExitStack

from mcs_sweep.terminal.messages import duration, say
from mcs_sweep.terminal.progress_bar import Show, progress_bar


class Progress:
    """Limits and counts the iterations of all methods, and shows the count.

    With `shown` None, the bar appears after two seconds, on a terminal or in a notebook. With True it appears at once.
    """

    iterations = 0
    _show: Show | None = None
    _start = ""
    _share_done = 0.0
    _text = ""

    def __init__(self, shown: bool | None, max_iterations: int) -> None:
        self.max_iterations = max_iterations
        self._shown = shown
        self._bar = ExitStack()
        self._began = time.monotonic()
        self._next_refresh = 0 if shown else 2.0  # in seconds since then

    def begin_start(self, rank: int, made: int, most: int) -> None:
        """Name the start that begins, after `made` others."""
        self._start = f"Rank {rank}, start {made + 1} of at most {most}"
        self._share_done = made / most

    def steps(self, most: int) -> Iterator[int]:
        """Like `range(most)`, but within the user's limit, and counted."""
        for number in range(min(most, self.max_iterations)):
            self.iterations += 1
            self.refresh()
            yield number

    def refresh(self) -> None:
        """Draw the bar, at most five times a second."""
        seconds = time.monotonic() - self._began
        if self._shown is False or seconds < self._next_refresh:
            return
        self._next_refresh = seconds + 0.2
        if not self._text:
            self._show = self._bar.enter_context(progress_bar(self._start))
        self._text = f"{self._start}, {self.iterations:,} iterations, {duration(seconds)}"
        if self._show:
            self._show(self._share_done, self._text)

    def close(self) -> None:
        """Remove the bar, and leave its last line."""
        self._bar.close()
        if self._text and (self._shown or self._show):
            say(self._text)
