"""Stop promptly when asked to, and say so in the exit status."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from torch_stgp.support.atomic import discard_unfinished

REASONS = {signal.SIGINT: "interrupted.", signal.SIGTERM: "terminated."}
_GRACE = 1.0  # seconds


class Stopped(BaseException):
    """Raised by a signal. Lightning would turn Ctrl-C into the status 1, and SIGTERM into 0."""

    def __init__(self, number: int) -> None:
        self.number = signal.Signals(number)


def _stop(number: int, _: Any) -> NoReturn:
    raise Stopped(number)


@contextmanager
def stoppable(deadline: bool) -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into `Stopped`, unless they are ignored or this is a side thread.

    Python handles a signal only between calls into compiled code, and one `eigh` can take minutes.
    With a `deadline`, a second thread ends the process if the first does not get there in time.
    """
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            numbers = [n for n in REASONS if signal.getsignal(n) not in (signal.SIG_IGN, None)]
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, _stop))
            if deadline:
                stack.enter_context(_watched())
        yield


@contextmanager
def _watched() -> Iterator[None]:
    (reader, writer), done = socket.socketpair(), threading.Event()

    def watch() -> None:
        with reader:
            while received := reader.recv(1):
                if (number := received[0]) in REASONS and not done.wait(_GRACE):
                    discard_unfinished()
                    os.write(2, f"\nstgp: {REASONS[signal.Signals(number)]}\n".encode())
                    os._exit(128 + number)

    writer.setblocking(False)
    previous = signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        signal.set_wakeup_fd(previous)
        writer.close()
