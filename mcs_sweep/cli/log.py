"""The log that `--verbose` shows: jobs, workers, retries and saves. Only this package's logger is touched."""

import logging

from mcs_sweep.terminal.messages import say

_logger = logging.getLogger("mcs_sweep")


class _Terminal(logging.Handler):
    """Prints like the other messages: above the progress bar, and without characters that would steer a terminal."""

    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


_handler = _Terminal()
_handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s"))


def show_log(is_wanted: bool) -> None:
    """Turn the printing of the log on or off."""
    if is_wanted:
        _logger.addHandler(_handler)
        _logger.setLevel(logging.INFO)
    else:
        _logger.removeHandler(_handler)
        _logger.setLevel(logging.NOTSET)


def is_log_shown() -> bool:
    return _handler in _logger.handlers
