"""Runs an asyncio client's requests on its event loop, and its few blocking calls on threads."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from typing import Any

from . import _native
from ._common import Steps, T
from ._native import Request
from .errors import Invalid, Overloaded

# A client may have about 4,000 requests in flight, and those that wait must not take them all.
_MAX_WAITS = 3000
# Calls beyond these wait their turn.
_MAX_REQUESTS = 1024
_MAX_THREADS = 32
# After this many requests that ended at once, other tasks get a turn.
_REQUESTS_PER_TURN = 64
# How many seconds a cancelled wait gives the daemon to take it out of the line.
_CANCEL_TIMEOUT = 1


async def in_thread(call: Callable[[], T]) -> T:
    """Unlike `asyncio.to_thread`, this holds up no exit while a cancelled call still waits."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[T | Exception] = loop.create_future()

    def work() -> None:
        result: T | Exception
        try:
            result = call()
        except Exception as error:
            result = error
        with contextlib.suppress(RuntimeError):  # The loop may be closed by now.
            loop.call_soon_threadsafe(settle, future, result)

    threading.Thread(target=work, daemon=True).start()
    result = await future
    if isinstance(result, Exception):
        raise result
    return result


def settle(future: asyncio.Future[Any], result: object) -> None:
    if not future.done():
        future.set_result(result)


def _discard(future: asyncio.Future[Any]) -> None:
    """Releases a lock that nobody will get. A traceback could otherwise keep it alive."""
    if not future.cancel() and not future.cancelled():
        result = future.result()
        if isinstance(result, _native.Lock):
            result.release_nowait()


class Driver:
    """The loop watches the queue only while requests are pending, so a client can be freed."""

    def __init__(self, queue: _native.Queue) -> None:
        self._queue = queue
        self._futures: dict[int, asyncio.Future[Any]] = {}
        self._count = self._waits = 0
        self._is_watched = False
        self._bind(asyncio.get_running_loop())

    async def run(self, request: Request[T]) -> T:
        self._check_loop()
        if not request.may_wait:
            async with self._requests:
                return await self._run(request)
        if self._waits == _MAX_WAITS:
            raise Overloaded(f"a client may wait for {_MAX_WAITS} locks and changes at once")
        self._waits += 1
        try:
            return await self._run(request)
        finally:
            self._waits -= 1

    async def call(self, call: Callable[[], T]) -> T:
        self._check_loop()
        async with self._threads:
            return await in_thread(call)

    async def run_steps(self, steps: Steps[T]) -> T:
        try:
            step = next(steps)
            while True:
                try:
                    result = await (
                        self.run(step) if isinstance(step, Request) else self.call(step)
                    )
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(result)
        except StopIteration as end:
            value: T = end.value
            return value

    async def _run(self, request: Request[T]) -> T:
        tag = self._queue.submit(request)
        future = self._expect(tag)
        self._count += 1
        try:
            if future.done() and self._count % _REQUESTS_PER_TURN == 0:
                await asyncio.sleep(0)
            result: T | Exception = await future
        except asyncio.CancelledError:
            _discard(future)
            if tag in self._futures and request.may_wait:
                await self._withdraw(tag)
            raise
        if isinstance(result, Exception):
            raise result
        return result

    async def _withdraw(self, tag: int) -> None:
        """Waits for the cancellation to be done, since the loop may stop right after this task."""
        self._queue.cancel(tag)
        future = self._expect(tag)
        try:
            await asyncio.wait([future], timeout=_CANCEL_TIMEOUT)
        finally:
            _discard(future)

    def _expect(self, tag: int) -> asyncio.Future[Any]:
        future = self._futures[tag] = self._loop.create_future()
        self._poll()
        return future

    def _poll(self) -> None:
        for tag, result in self._queue.poll():
            settle(self._futures.pop(tag), result)
        if self._futures and not self._is_watched:
            self._loop.add_reader(self._queue.fd, self._poll)
        elif self._is_watched and not self._futures:
            self._loop.remove_reader(self._queue.fd)
        self._is_watched = bool(self._futures)

    def _check_loop(self) -> None:
        loop = asyncio.get_running_loop()
        if loop is not self._loop:
            if not self._loop.is_closed():
                raise Invalid("this asyncio client belongs to another event loop: connect again")
            for future in self._futures.values():
                with contextlib.suppress(RuntimeError):  # Its callbacks have no loop to run on.
                    future.cancel()
            self._bind(loop)

    def _bind(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._is_watched = False
        self._requests = asyncio.Semaphore(_MAX_REQUESTS)
        self._threads = asyncio.Semaphore(_MAX_THREADS)
