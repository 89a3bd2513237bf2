"""Show how far long work has come, and time its stages. It changes no result.

A job is a row of stages. Each has a bar, or one plain line if standard error is a file or a pipe.
A stage says which share of its bar goes to each `task` within it, such as a solve or a long loop. A
task only says how much of itself it has `reached`, so numerical code knows nothing of the work
around it. Outside a job these calls do nothing.
"""

import logging
import math
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"
_COMPILING = "Compiling the filters for this machine. It takes some seconds, and is kept on disk."


@dataclass
class _Job:
    shown: bool
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))


@dataclass
class _Span:
    """A part of a bar."""

    bar: Any
    start: float = 0.0
    width: float = 1.0
    shares: Sequence[float] = ()  # for the tasks within it that are still to come
    used: float = 0.0  # by those so far


_job: ContextVar[_Job | None] = ContextVar("job", default=None)
_span: ContextVar[_Span | None] = ContextVar("span", default=None)
_subject: ContextVar[str] = ContextVar("subject", default="")


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def job(shown: bool) -> Iterator[dict[str, float]]:
    """Gives the seconds that its stages took. A job within another is part of it."""
    current = _job.get() or _Job(shown)
    before, current.shown = current.shown, shown
    try:
        with _setting(_job, current):
            yield current.seconds
    finally:
        current.shown = before


@contextmanager
def hidden() -> Iterator[None]:
    """The work within it is no part of the job around it."""
    with _setting(_job, None), _setting(_span, None):
        yield


@contextmanager
def subject(name: str) -> Iterator[None]:
    """The stages within it have this name after their titles, unless it is empty."""
    with _setting(_subject, name or _subject.get()):
        yield


@contextmanager
def stage(
    title: str, shares: Sequence[float] = (1.0,), delay: float = 0.0, timed_as: str = ""
) -> Iterator[None]:
    """It is shown after `delay` seconds. A stage within another is neither shown nor timed.

    Its seconds count under `timed_as`, or else under the first word of its title.
    """
    if (current := _job.get()) is None or _span.get() is not None:
        yield
        return
    started = time.perf_counter() - current.seconds.get("compiling", 0.0)
    with ExitStack() as stack:
        display = _ticking if can_redraw() else _announcing
        shown = f"{title} ({_subject.get()})" if _subject.get() else title
        bar = stack.enter_context(display(shown, delay)) if current.shown else None
        stack.enter_context(_setting(_span, _Span(bar, shares=shares)))
        yield
    ended = time.perf_counter() - current.seconds.get("compiling", 0.0)
    current.seconds[timed_as or title.split()[0].lower()] += ended - started


def can_redraw() -> bool:
    """Whether standard error is a terminal or a notebook, where a bar overwrites itself."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def _announcing(title: str, delay: float) -> Iterator[None]:
    """One line in place of a bar, unless the stage is over within `delay` seconds."""

    def announce() -> None:
        print(f"{title} ...", file=sys.stderr, flush=True)

    timer = threading.Timer(delay, announce)
    timer.daemon = True
    (timer.start if delay else announce)()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def _ticking(title: str, delay: float) -> Iterator[Any]:
    """A second thread draws the bar, so that its clock runs during one long computation."""
    options: Any = {"miniters": 0, "smoothing": 0, "leave": False, "bar_format": _FORMAT}
    bar, done = tqdm(desc=title, total=1, delay=delay, **options), threading.Event()

    def tick() -> None:
        while not done.wait(0.25):
            bar.update(0)

    (thread := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield bar
    finally:
        done.set()
        thread.join()
        bar.close()


@contextmanager
def task() -> Iterator[None]:
    """Work that takes the next share of the bar, if one is left. Tasks within it take none."""
    if (outer := _span.get()) is None or outer.bar is None:
        yield
        return
    share, *outer.shares = outer.shares or [0.0]
    inner = _Span(outer.bar, outer.start + outer.used * outer.width, share * outer.width)
    with _setting(_span, inner if share else _Span(None)):
        yield
    outer.used += share
    reached(outer.used)


def each(items: Sequence[Item]) -> Iterator[Item]:
    """A task whose `items` take equal parts. The first task within each fills its part."""
    if (outer := _span.get()) is None or outer.bar is None:
        yield from items
        return
    share, *later = outer.shares or [0.0]
    start, width, used = outer.start, outer.width, outer.used
    try:  # a generator must not set a context variable, so it lends the outer span to each item
        for done, item in enumerate(items):
            outer.width, outer.used, outer.shares = share * width / len(items), 0.0, [1.0]
            outer.start = start + used * width + done * outer.width
            yield item
            reached(1.0)
    finally:
        outer.start, outer.width, outer.used, outer.shares = start, width, used + share, later


@contextmanager
def leading() -> Iterator[None]:
    """A task whose first inner task stands for all of it."""
    for _ in each([None]):
        yield


def reached(fraction: float, remark: str = "") -> None:
    if (current := _span.get()) is not None and (bar := current.bar) is not None:
        bar.n = max(bar.n, min(1.0, current.start + min(fraction, 1.0) * current.width))
        if remark:
            bar.set_postfix_str(remark, refresh=False)


def converging(first: float, now: float, goal: float) -> None:
    """For an error that falls by a steady factor, from `first` to its `goal`."""
    if 0 < goal < now < first < math.inf:
        reached(math.log(first / now) / math.log(first / goal))


@contextmanager
def compiling() -> Iterator[None]:
    """Say so once in a job that is shown, and otherwise in the log. Its time is no stage's."""
    if (current := _job.get()) is None or not current.shown:
        logging.getLogger("torch_stgp").debug(_COMPILING)
    elif "compiling" not in current.seconds:
        tqdm.write(_COMPILING, file=sys.stderr)
    started = time.perf_counter()
    yield
    if current is not None:
        current.seconds["compiling"] += time.perf_counter() - started
