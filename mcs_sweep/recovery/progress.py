"""A count of iterations, and a progress bar that appears once the work has taken a while."""

import time
from contextlib import ExitStack

from mcs_sweep.messages import duration, say
from mcs_sweep.progress_bar import Show, progress_bar

_DELAY_SECONDS, _REFRESH_SECONDS = 2.0, 0.2


class Progress:
    """With `shown` None, it appears only on a terminal or in a notebook; with True, at once. Its last line stays."""

    def __init__(self, shown: bool | None) -> None:
        self.iterations, self._shown, self._began = 0, shown, time.monotonic()
        self._bar, self._text = ExitStack(), ""
        self._show: Show | None = None
        self._due = self._began + (0 if shown else _DELAY_SECONDS)
        self._start, self._share_done = "", 0.0

    def begin_start(self, rank: int, made: int, most: int) -> None:
        self._start, self._share_done = f"Rank {rank}, start {made + 1} of at most {most}", made / most

    def tick(self) -> None:
        self.iterations += 1
        self.refresh()

    def refresh(self) -> None:
        if self._shown is False or (now := time.monotonic()) < self._due:
            return
        self._due, is_first = now + _REFRESH_SECONDS, not self._text
        self._text = f"{self._start}, {self.iterations:,} iterations, {duration(now - self._began)}"
        if is_first:
            self._show = self._bar.enter_context(progress_bar(self._text))
        if self._show:
            self._show(self._share_done, self._text)

    def close(self) -> None:
        self._bar.close()
        if self._text and (self._shown or self._show):
            say(self._text)
