"""Messages for the person at the terminal. They go to standard error."""

import logging
import sys


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"knflow: {'warning: ' * (record.levelno == logging.WARNING)}{record.getMessage()}")


def show_log_messages() -> None:
    logger = logging.getLogger("knflow")
    if not any(isinstance(handler, _Terminal) for handler in logger.handlers):
        logger.addHandler(_Terminal())
        logger.setLevel(logging.INFO)
        logger.propagate = False
