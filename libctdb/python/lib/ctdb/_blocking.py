"""The API whose calls block their thread."""

import builtins
import contextlib
import os
import threading
from collections.abc import ItemsView, Iterable, Iterator, MutableMapping, ValuesView
from typing import Any, Generic, Self, TypeVar, overload

from . import _native
from ._common import (
    RENEWALS,
    BaseDatabase,
    BaseLock,
    Steps,
    T,
    lock_range,
    next_state,
    release_all,
    renew_all,
)
from ._native import Request
from ._values import Holder, Range, Record, WatchEvent, decode_event
from .errors import Invalid, Timeout, Unmet

_Default = TypeVar("_Default")
_NO_DEFAULT: Any = object()


def connect(
    socket: str | os.PathLike[str] | None = None,
    *,
    bypass: bool = True,
    reconnect_timeout: float = 10,
    silence_timeout: float = 35,
) -> "Client":
    """Connects to the daemon at `socket`, or else $CTDB_SOCKET, or else /run/ctdbd/ctdb.sock.

    With `bypass`, calls work on this node's records in shared memory. A call waits
    `reconnect_timeout` seconds for a daemon that has gone, and `silence_timeout` for a silent one.
    """
    return Client(_native.Client(socket, bypass, reconnect_timeout, silence_timeout))


def _run_steps(client: _native.Client, steps: Steps[T]) -> T:
    try:
        step = next(steps)
        while True:
            try:
                result = client.run(step) if isinstance(step, Request) else step()
            except BaseException as error:
                step = steps.throw(error)
            else:
                step = steps.send(result)
    except StopIteration as end:
        value: T = end.value
        return value


class Client:
    """A connection, which any number of threads may share. It reconnects by itself.

    In the child of a fork it is a new client, with none of the parent's locks.
    """

    def __init__(self, client: _native.Client) -> None:
        self._client = client

    def attach(self, name: str) -> "Database":
        """Opens a database. It is temporary, unless a persistent one has that name."""
        return Database(self._client, self._client.attach(name))

    def create_persistent(self, name: str) -> "Database":
        """Creates a database that is kept on every node's disk. Only administrators may."""
        return Database(self._client, self._client.create_persistent(name))

    def publish(self, topic: str, message: bytes) -> None:
        """Sends up to 1 MiB to the topic's subscribers on all nodes, in order for each client."""
        self._client.run(Request.publish(topic, message))

    def subscribe(self, topic: str) -> "Feed[bytes]":
        """Gives every message that is published from now on, and raises Missed at a gap."""
        return Feed(self._client.subscribe(topic))

    def close(self) -> None:
        """Disconnects, which releases all locks. Calls that wait, and later ones, fail."""
        self._client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Database(BaseDatabase, MutableMapping[bytes, bytes]):
    """A mapping that the whole cluster shares. Keys have up to 4 KiB, and values 16 MiB.

    A call on one key is atomic, `pop` and `setdefault` too. Iterating and `len` list the keys.
    """

    def __init__(self, client: _native.Client, db: _native.Database) -> None:
        super().__init__(db)
        self._client = client

    def __getitem__(self, key: bytes) -> bytes:
        value = self._client.run(self._db.get(key))
        if value is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: bytes, value: bytes) -> None:
        self._client.run(self._db.put(key, value, False, None, None))

    def __delitem__(self, key: bytes) -> None:
        # This has no condition, unlike `pop`, since a linked database takes none.
        if key not in self:
            raise KeyError(key)
        self.delete(key)

    def __iter__(self) -> Iterator[bytes]:
        return self.list()

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return next(self.list(), None) is not None

    def items(self) -> ItemsView[bytes, bytes]:
        return _Items(self)

    def values(self) -> ValuesView[bytes]:
        return _Values(self)

    @overload
    def pop(self, key: bytes, /) -> bytes: ...
    @overload
    def pop(self, key: bytes, /, default: bytes | _Default) -> bytes | _Default: ...
    def pop(self, key: bytes, /, default: Any = _NO_DEFAULT) -> Any:
        """Deletes a record and returns its value. Of several callers, only one gets it."""
        while (record := self.fetch(key)).value is not None:
            with contextlib.suppress(Unmet):
                self.delete(key, if_rsn=record.rsn)
                return record.value
        if default is _NO_DEFAULT:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[bytes, bytes]:
        for key in self:
            if (value := self.pop(key, None)) is not None:
                return key, value
        raise KeyError("the database is empty")

    def setdefault(self, key: bytes, default: bytes = b"", /) -> bytes:
        """Stores `default` unless the record exists, and returns its value."""
        while (value := self.get(key)) is None:
            with contextlib.suppress(Unmet):
                self.put(key, default, if_missing=True)
                return default
        return value

    def clear(self) -> None:
        for key in self:
            self.delete(key)

    def fetch(self, key: bytes) -> Record:
        """Reads a record's value together with its RSN."""
        return Record(*self._client.run(self._db.fetch(key, None, None)))

    def put(
        self,
        key: bytes,
        value: bytes,
        *,
        if_missing: bool = False,
        if_value: bytes | None = None,
        if_rsn: int | None = None,
    ) -> None:
        """Stores a value. With a condition that the record does not meet, it raises Unmet."""
        self._client.run(self._db.put(key, value, if_missing, if_value, if_rsn))

    def delete(
        self, key: bytes, *, if_value: bytes | None = None, if_rsn: int | None = None
    ) -> None:
        """Deletes a record, if there is one. The conditions are those of `put`."""
        self._client.run(self._db.delete(key, if_value, if_rsn))

    def incr(self, key: bytes, amount: int = 1) -> int:
        """Adds to a decimal value of 64 bits, which is 0 if missing, and returns the sum."""
        return self._client.run(self._db.incr(key, amount))

    def list(self, prefix: bytes = b"", *, after: bytes | None = None) -> Iterator[bytes]:
        """Yields keys in order, a page at a time. One that exists throughout comes exactly once."""
        keys = self._db.keys(prefix, after)
        while page := keys.take():
            yield from page

    def watch(self, key: bytes, *, timeout: float | None = None) -> Iterator[Record]:
        """Yields a record's state, and later ones. A quiet `timeout` raises Timeout."""
        seen = None
        while True:
            seen = _run_steps(self._client, next_state(self._db, key, seen, timeout))
            yield seen

    def watch_prefix(self, prefix: bytes) -> "Feed[WatchEvent]":
        """Gives Changed for each record, then CaughtUp, then Changed for each change."""
        return Feed(self._db.watch_prefix(prefix))

    def lock(
        self,
        key: bytes,
        *,
        shared: bool = False,
        timeout: float | None = None,
        ttl: float | None = None,
        value: bytes = b"",
    ) -> "Lock":
        """Waits in line for a lock, which is apart from the record of that key and not reentrant.

        After `timeout` seconds it raises Conflict. With a `ttl`, the lock lapses unless it is
        renewed that often. Others see `value` in `holders`.
        """
        request = self._db.lock(key, shared, timeout, ttl, value)
        if self._lock_records is None:
            _run_steps(self._client, self._attach_locks())
        return Lock(self._client, self._client.run(request))

    def lock_all(
        self,
        keys: Iterable[bytes],
        *,
        shared: bool = False,
        timeout: float | None = None,
        ttl: float | None = None,
    ) -> "Locks":
        """Takes all the locks or none, in the order of their keys, so calls cannot deadlock.

        With a `ttl`, a thread renews those that the call has while it waits for the rest.
        """
        locks: builtins.list[_native.Lock] = []
        ended = threading.Event()

        def renew(interval: float) -> None:
            while not ended.wait(interval):
                _run_steps(self._client, renew_all(locks))

        try:
            if ttl is not None and 0 < ttl < threading.TIMEOUT_MAX:
                threading.Thread(target=renew, args=[ttl / RENEWALS], daemon=True).start()
            _run_steps(self._client, self._lock_all(locks, keys, shared, timeout, ttl))
        finally:
            ended.set()
        return Locks(self._client, locks)

    def campaign(self, key: bytes, value: bytes, *, timeout: float | None = None) -> "Lock":
        """Waits to become the `leader`, which lasts for as long as the lock is held."""
        return self.lock(key, value=value, timeout=timeout)

    def register(self, key: bytes, value: bytes) -> "Lock":
        """Lists `value` among the `holders` of a service, for as long as the lock is held."""
        return self.lock(key, value=value, shared=True)

    def holders(self, key: bytes) -> builtins.list[Holder]:
        """The holders of a lock, oldest first."""
        return _run_steps(self._client, self._holders(key))

    def leader(self, key: bytes) -> Holder | None:
        """The client whose `campaign` has won, if any has."""
        return next(iter(self.holders(key)), None)

    def watch_holders(
        self, key: bytes, *, timeout: float | None = None
    ) -> Iterator[builtins.list[Holder]]:
        """Yields the `holders`, and again when they differ. A quiet `timeout` raises Timeout."""
        seen = None
        while True:
            seen = _run_steps(self._client, self._holders(key, seen, timeout))
            yield seen.copy()

    def range_locks(self, key: bytes) -> "RangeLocks":
        """Opens the file `key` for POSIX byte-range locks, which a store of that key drops."""
        return RangeLocks(self._client, self._db, key)


class _Items(ItemsView[bytes, bytes]):
    """Skips a record that is deleted after it was listed, where the base would raise KeyError."""

    _mapping: Database

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        db = self._mapping
        return ((key, value) for key in db if (value := db.get(key)) is not None)


class _Values(ValuesView[bytes]):
    _mapping: Database

    def __iter__(self) -> Iterator[bytes]:
        return (value for _, value in self._mapping.items())

    def __contains__(self, value: object) -> bool:
        return any(value == it for it in self)


class Lock(BaseLock):
    """A lock that is held until it is released, its `with` block ends, or nothing refers to it.

    A `with` block that has lost its lock meanwhile ends by raising LockLost.
    """

    __slots__ = ("_client",)

    def __init__(self, client: _native.Client, lock: _native.Lock) -> None:
        super().__init__(lock)
        self._client = client

    def renew(self) -> None:
        """Restarts the time to live, after any recovery. Raises LockLost unless held all along."""
        self._client.run(Request.renew(self._lock))

    def release(self) -> None:
        """Releases the lock, or raises LockLost if it was gone already."""
        self._client.run(self._release())

    def wait_for_loss(self, timeout: float | None = None) -> bool:
        """Returns True before a rival can be granted the lock, or False after `timeout`."""
        return self._lock.wait_for_loss(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        if self._must_release(error):
            self.release()


class Locks(dict[bytes, Lock]):
    """Several locks by their keys. The end of a `with` block releases them all."""

    def __init__(self, client: _native.Client, locks: Iterable[_native.Lock]) -> None:
        super().__init__((lock.key, Lock(client, lock)) for lock in locks)
        self._client = client

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        _run_steps(self._client, release_all(self.values(), error))


class Feed(Generic[T]):
    """A subscription or a watcher. Iterating ends when it is closed, and survives errors."""

    def __init__(self, feed: _native.Feed) -> None:
        self._feed = feed
        self._is_closed = False

    def receive(self, timeout: float | None = None) -> T:
        """Takes the next message or event, or raises Timeout."""
        event = self._feed.wait(timeout)
        if event is None:
            raise Timeout(f"nothing has come in {timeout} s")
        decoded: T = decode_event(event)
        return decoded

    def close(self) -> None:
        self._is_closed = True
        self._feed.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            return self.receive()
        except Invalid:
            if self._is_closed:
                raise StopIteration from None
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class RangeLocks:
    """One open file's byte-range locks, by the rules of F_OFD_SETLK. Closing it unlocks all.

    A length of 0 means all bytes from the offset on. If the locks are lost, a later call raises
    LockLost, and the handle is then empty.
    """

    def __init__(self, client: _native.Client, db: _native.Database, key: bytes) -> None:
        self._client, self._db, self._key = client, db, key
        self._ranges = db.range_locks(key)

    def lock(
        self, offset: int, length: int, *, shared: bool = False, timeout: float | None = None
    ) -> None:
        """Locks, upgrades or downgrades a range. After `timeout` seconds it raises Conflict."""
        steps = lock_range(
            self._db, self._key, lambda: self._ranges.try_lock(offset, length, shared), timeout
        )
        _run_steps(self._client, steps)

    def unlock(self, offset: int, length: int) -> None:
        self._ranges.unlock(offset, length)

    def test(self, offset: int, length: int, *, shared: bool = False) -> Range | None:
        """Another handle's lock that would be in the way of this one, if there is any."""
        found = self._ranges.test(offset, length, shared)
        return found and Range(*found)

    def held(self) -> list[Range]:
        return [Range(*fields) for fields in self._ranges.held()]

    def close(self) -> None:
        self._ranges.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
