"""Run JAX on another thread, so that this one is free to call the user's functions.

XLA calls back on any thread of its pool. A database connection, or `np.errstate`, belongs to one.
"""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")
Request = tuple[Future[Any], Callable[[], Any]]


class CallersThread:
    def __init__(self) -> None:
        self._requests: queue.SimpleQueue[Request | None] = queue.SimpleQueue()

    def call(self, function: Callable[[], T]) -> T:
        """From any other thread, while `serve_during` runs."""
        answer: Future[T] = Future()
        self._requests.put((answer, function))
        return answer.result()

    def serve_during(
        self, work: Callable[[], T], on_interrupt: Callable[[BaseException], None]
    ) -> T:
        """Answer the calls until `work` is done. It cannot be left waiting, even after Ctrl-C."""
        outcome: Future[T] = Future()

        def run() -> None:
            _settle(outcome, work)
            self._requests.put(None)

        threading.Thread(target=run, daemon=True).start()
        request = None
        while not outcome.done():
            try:
                if request is None or request[0].done():
                    request = self._requests.get()
                if request is not None:
                    _settle(*request)
            except KeyboardInterrupt as interrupt:
                on_interrupt(interrupt)
        return outcome.result()


def _settle(future: Future[T], function: Callable[[], T]) -> None:
    try:
        future.set_result(function())
    except Exception as error:
        future.set_exception(error)
