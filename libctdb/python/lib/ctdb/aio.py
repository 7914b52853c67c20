"""The API for asyncio. Each call does what the blocking call of the same name does.

A cancelled wait for a lock leaves the line, and a lock that is granted too late is released.
A cancelled change may still take effect. A client belongs to one event loop, in one process.
"""

import asyncio
import builtins
import contextlib
import os
from collections.abc import AsyncIterator, Coroutine, Generator, Iterable
from typing import Any, Generic, Self, TypeVar

from . import _native
from ._common import (
    RENEWALS,
    BaseDatabase,
    BaseLock,
    T,
    countdown,
    lock_range,
    next_state,
    release_all,
    renew_all,
)
from ._driver import Driver, in_thread, settle
from ._native import Request
from ._values import Holder, Range, Record, WatchEvent, decode_event
from .errors import Error, Invalid, Overloaded, Timeout

__all__ = ["Client", "Database", "Feed", "Lock", "Locks", "Opening", "RangeLocks", "connect"]

_Resource = TypeVar("_Resource", bound=contextlib.AbstractAsyncContextManager[Any, None])
# After this many events that were ready at once, other tasks get a turn.
_EVENTS_PER_TURN = 64


class Opening(Coroutine[Any, Any, _Resource]):
    """A call that can be awaited, made a task, or used directly in `async with`."""

    def __init__(self, call: Coroutine[Any, Any, _Resource]) -> None:
        self._call = call

    def __await__(self) -> Generator[Any, None, _Resource]:
        return self._call.__await__()

    def send(self, value: Any, /) -> Any:
        return self._call.send(value)

    def throw(self, *error: Any) -> Any:
        return self._call.throw(*error)

    def close(self) -> None:
        self._call.close()

    async def __aenter__(self) -> _Resource:
        self._resource = await self._call
        return self._resource

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        await self._resource.__aexit__(None if error is None else type(error), error, None)


def connect(
    socket: str | os.PathLike[str] | None = None,
    *,
    bypass: bool = True,
    reconnect_timeout: float = 10,
    silence_timeout: float = 35,
) -> "Opening[Client]":
    async def call() -> Client:
        settings = socket, bypass, reconnect_timeout, silence_timeout
        client = await in_thread(lambda: _native.Client(*settings))
        return Client(client, Driver(await in_thread(client.queue)))

    return Opening(call())


class Client:
    def __init__(self, client: _native.Client, driver: Driver) -> None:
        self._client, self._driver = client, driver

    async def attach(self, name: str) -> "Database":
        return Database(self._driver, await self._driver.call(lambda: self._client.attach(name)))

    async def create_persistent(self, name: str) -> "Database":
        db = await self._driver.call(lambda: self._client.create_persistent(name))
        return Database(self._driver, db)

    async def publish(self, topic: str, message: bytes) -> None:
        await self._driver.run(Request.publish(topic, message))

    def subscribe(self, topic: str) -> "Opening[Feed[bytes]]":
        async def call() -> Feed[bytes]:
            return Feed(await self._driver.call(lambda: self._client.subscribe(topic)))

        return Opening(call())

    async def close(self) -> None:
        self._client.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Database(BaseDatabase):
    def __init__(self, driver: Driver, db: _native.Database) -> None:
        super().__init__(db)
        self._driver = driver

    async def get(self, key: bytes) -> bytes | None:
        return await self._driver.run(self._db.get(key))

    async def fetch(self, key: bytes) -> Record:
        return Record(*await self._driver.run(self._db.fetch(key, None, None)))

    async def put(
        self,
        key: bytes,
        value: bytes,
        *,
        if_missing: bool = False,
        if_value: bytes | None = None,
        if_rsn: int | None = None,
    ) -> None:
        await self._driver.run(self._db.put(key, value, if_missing, if_value, if_rsn))

    async def delete(
        self, key: bytes, *, if_value: bytes | None = None, if_rsn: int | None = None
    ) -> None:
        await self._driver.run(self._db.delete(key, if_value, if_rsn))

    async def incr(self, key: bytes, amount: int = 1) -> int:
        return await self._driver.run(self._db.incr(key, amount))

    async def list(
        self, prefix: bytes = b"", *, after: bytes | None = None
    ) -> AsyncIterator[bytes]:
        keys = self._db.keys(prefix, after)
        while page := await self._driver.call(keys.take):
            for key in page:
                yield key

    async def watch(self, key: bytes, *, timeout: float | None = None) -> AsyncIterator[Record]:
        seen = None
        while True:
            seen = await self._driver.run_steps(next_state(self._db, key, seen, timeout))
            yield seen

    def watch_prefix(self, prefix: bytes) -> "Opening[Feed[WatchEvent]]":
        async def call() -> Feed[WatchEvent]:
            return Feed(await self._driver.call(lambda: self._db.watch_prefix(prefix)))

        return Opening(call())

    def lock(
        self,
        key: bytes,
        *,
        shared: bool = False,
        timeout: float | None = None,
        ttl: float | None = None,
        value: bytes = b"",
    ) -> "Opening[Lock]":
        request = self._db.lock(key, shared, timeout, ttl, value)

        async def call() -> Lock:
            if self._lock_records is None:
                await self._driver.run_steps(self._attach_locks())
            return Lock(self._driver, await self._driver.run(request))

        return Opening(call())

    def lock_all(
        self,
        keys: Iterable[bytes],
        *,
        shared: bool = False,
        timeout: float | None = None,
        ttl: float | None = None,
    ) -> "Opening[Locks]":
        async def renew(locks: builtins.list[_native.Lock], interval: float) -> None:
            while True:
                await asyncio.sleep(interval)
                await self._driver.run_steps(renew_all(locks))

        async def call() -> Locks:
            locks: builtins.list[_native.Lock] = []
            renewals = None
            if ttl is not None and ttl > 0:
                renewals = asyncio.create_task(renew(locks, ttl / RENEWALS))
            try:
                await self._driver.run_steps(self._lock_all(locks, keys, shared, timeout, ttl))
            finally:
                if renewals is not None:
                    renewals.cancel()
            return Locks(self._driver, locks)

        return Opening(call())

    def campaign(
        self, key: bytes, value: bytes, *, timeout: float | None = None
    ) -> "Opening[Lock]":
        return self.lock(key, value=value, timeout=timeout)

    def register(self, key: bytes, value: bytes) -> "Opening[Lock]":
        return self.lock(key, value=value, shared=True)

    async def holders(self, key: bytes) -> builtins.list[Holder]:
        return await self._driver.run_steps(self._holders(key))

    async def leader(self, key: bytes) -> Holder | None:
        return next(iter(await self.holders(key)), None)

    async def watch_holders(
        self, key: bytes, *, timeout: float | None = None
    ) -> AsyncIterator[builtins.list[Holder]]:
        seen = None
        while True:
            seen = await self._driver.run_steps(self._holders(key, seen, timeout))
            yield seen.copy()

    def range_locks(self, key: bytes) -> "RangeLocks":
        return RangeLocks(self._driver, self._db, key)


class Lock(BaseLock):
    __slots__ = ("_driver",)

    def __init__(self, driver: Driver, lock: _native.Lock) -> None:
        super().__init__(lock)
        self._driver = driver

    async def renew(self) -> None:
        await self._driver.run(Request.renew(self._lock))

    async def release(self) -> None:
        try:
            await self._driver.run(self._release())
        finally:
            # The task may have been cancelled before the request had its turn.
            self._lock.release_nowait()

    async def wait_for_loss(self, timeout: float | None = None) -> bool:
        try:
            async with asyncio.timeout(countdown(timeout)()):
                await self._driver.run(Request.await_loss(self._lock))
        except (Invalid, Overloaded):
            raise
        except Error:
            pass
        except TimeoutError:
            return False
        return True

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        if self._must_release(error):
            await self.release()


class Locks(dict[bytes, Lock]):
    def __init__(self, driver: Driver, locks: Iterable[_native.Lock]) -> None:
        super().__init__((lock.key, Lock(driver, lock)) for lock in locks)
        self._driver = driver

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        await self._driver.run_steps(release_all(self.values(), error))


class Feed(Generic[T]):
    def __init__(self, feed: _native.Feed) -> None:
        self._feed = feed
        self._is_closed = False
        self._count = 0
        # A loop has one reader for a descriptor, so the tasks that receive take turns.
        self._turn = asyncio.Lock()
        self._readable: asyncio.Future[None] | None = None

    async def receive(self, timeout: float | None = None) -> T:
        self._count += 1
        if self._count % _EVENTS_PER_TURN == 0:
            await asyncio.sleep(0)
        limit = asyncio.timeout(countdown(timeout)())
        try:
            async with limit, self._turn:
                while self._is_closed or (event := self._feed.wait(0)) is None:
                    await self._wait_until_readable()
        except TimeoutError:
            if limit.expired():
                raise Timeout(f"nothing has come in {timeout} s") from None
            raise
        decoded: T = decode_event(event)
        return decoded

    async def _wait_until_readable(self) -> None:
        if self._is_closed:
            raise Invalid("this has been closed")
        loop = asyncio.get_running_loop()
        self._readable = loop.create_future()
        loop.add_reader(self._feed.fd, settle, self._readable, None)
        try:
            await self._readable
        finally:
            loop.remove_reader(self._feed.fd)

    async def close(self) -> None:
        self._is_closed = True
        if self._readable is not None:
            settle(self._readable, None)
        async with self._turn:
            await in_thread(self._feed.close)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        try:
            return await self.receive()
        except Invalid:
            if self._is_closed:
                raise StopAsyncIteration from None
            raise

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class RangeLocks:
    def __init__(self, driver: Driver, db: _native.Database, key: bytes) -> None:
        self._driver, self._db, self._key = driver, db, key
        self._ranges = db.range_locks(key)

    async def lock(
        self, offset: int, length: int, *, shared: bool = False, timeout: float | None = None
    ) -> None:
        steps = lock_range(
            self._db, self._key, lambda: self._ranges.try_lock(offset, length, shared), timeout
        )
        await self._driver.run_steps(steps)

    async def unlock(self, offset: int, length: int) -> None:
        await self._driver.call(lambda: self._ranges.unlock(offset, length))

    async def test(self, offset: int, length: int, *, shared: bool = False) -> Range | None:
        found = await self._driver.call(lambda: self._ranges.test(offset, length, shared))
        return found and Range(*found)

    async def held(self) -> list[Range]:
        return [Range(*fields) for fields in await self._driver.call(self._ranges.held)]

    async def close(self) -> None:
        await in_thread(self._ranges.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
