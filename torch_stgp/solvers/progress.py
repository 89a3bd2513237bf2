"""Let a caller follow long work. It changes no result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[], object]] = ContextVar("listener", default=lambda: None)


@contextmanager
def reporting_to(listener: Callable[[], object]) -> Iterator[None]:
    """Call `listener` after every pass over the panel."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def passed() -> None:
    _listener.get()()
