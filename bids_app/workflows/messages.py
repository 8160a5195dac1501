"""Gathering what a step logs, so that it reaches the terminal and the record."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

Message = tuple[int, str]  # the level and the text


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[Message] = []

    def emit(self, record: logging.LogRecord) -> None:
        if not record.name.startswith("nipype"):
            ours = record.name.startswith("bids_app")
            self.messages.append((record.levelno if ours else logging.DEBUG, record.getMessage()))


@contextmanager
def collected_log() -> Iterator[list[Message]]:
    root, collector = logging.getLogger(), _Collector()
    root.addHandler(collector)
    try:
        yield collector.messages
    finally:
        root.removeHandler(collector)


def warnings_among(messages: Iterable[Message], about: str) -> list[str]:
    texts = (text for level, text in messages if level >= logging.WARNING)
    return [f"{about}: {text}" if about else text for text in texts]


def unique(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(texts))
