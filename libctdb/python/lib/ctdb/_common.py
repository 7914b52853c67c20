"""What the blocking API and the asyncio API share.

A call of several steps is written once, as a generator. It yields each request, or a function that
may block, and is sent the result. Each API has a loop that runs such steps in its own way.
"""

import contextlib
import time
from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import Any, TypeAlias, TypeVar

from . import _native
from ._native import Request
from ._values import Holder, Record
from .errors import Conflict, Error, Invalid, LockLost, Timeout

T = TypeVar("T")
Steps: TypeAlias = Generator[Request[Any] | Callable[[], Any], Any, T]

# How often `lock_all` starts again because it has lost a lock meanwhile.
_MAX_ROUNDS = 16
# How often in each time to live it renews the first locks during the wait for the others.
RENEWALS = 4


def countdown(timeout: float | None) -> Callable[[], float | None]:
    """Returns a function that tells what is left of `timeout`."""
    if timeout is None:
        return lambda: None
    if not timeout >= 0:
        raise Invalid(f"a time is 0 or more seconds, and this is {timeout}")
    deadline = time.monotonic() + timeout
    return lambda: max(0.0, deadline - time.monotonic())


def await_change(request: Callable[[], Request[T]], timeout: float | None) -> Steps[T]:
    """Runs a watch. One request waits 49 days at most, so without a `timeout` it is repeated."""
    while True:
        try:
            changed: T = yield request()
            return changed
        except Timeout:
            if timeout is not None:
                raise


def next_state(
    db: _native.Database, key: bytes, seen: Record | None, timeout: float | None
) -> Steps[Record]:
    """Returns a record's state once it differs from `seen`."""
    left, rsn = countdown(timeout), None if seen is None else seen.rsn
    while True:
        value, rsn = yield from await_change(partial(db.fetch, key, rsn, left()), timeout)
        # The RSN of a missing record moves by itself.
        if seen is None or seen.value is not None or value is not None:
            return Record(value, rsn)
        if left() == 0:
            raise Timeout("the record has not changed")


class BaseLock:
    __slots__ = ("_is_released", "_lock")

    def __init__(self, lock: _native.Lock) -> None:
        self._lock = lock
        self._is_released = False

    @property
    def key(self) -> bytes:
        return self._lock.key

    @property
    def token(self) -> int:
        """The fencing token, which is above that of every earlier grant that excluded this one.

        Give it to what the lock guards, and have that refuse a token below the highest it has seen.
        """
        return self._lock.token

    def check(self) -> None:
        """Returns if no rival can have been granted the lock.

        LockLost means that it is gone. After Unavailable, as in any recovery, or Timeout, `renew`
        tells whether it has lasted. Without the bypass, this may block for up to 0.5 s.
        """
        self._lock.check()

    def is_held(self) -> bool:
        """Whether `check` would return."""
        try:
            self._lock.check()
        except Error:
            return False
        return True

    def __repr__(self) -> str:
        return f"<ctdb lock {self.key!r}, token {self.token}>"

    def _release(self) -> Request[None]:
        self._is_released = True
        return Request.release(self._lock)

    def _must_release(self, error: BaseException | None) -> bool:
        """Whether the end of a `with` block has yet to release. An exception waits for nothing."""
        if error is not None:
            self._lock.release_nowait()
        return error is None and not self._is_released


def release_all(locks: Iterable[BaseLock], error: BaseException | None) -> Steps[None]:
    locks = list(locks)
    try:
        for lock in locks:
            if lock._must_release(error):
                yield lock._release()
    finally:
        for lock in locks:
            lock._lock.release_nowait()


def renew_all(locks: list[_native.Lock]) -> Steps[None]:
    """Keeps the locks that `_lock_all` has so far. That call finds out itself if one is lost."""
    for lock in locks.copy():
        with contextlib.suppress(Error):
            yield Request.renew(lock)


def lock_range(
    db: _native.Database,
    key: bytes,
    attempt: Callable[[], None],
    timeout: float | None,
) -> Steps[None]:
    """Waits for changes of the record between attempts, since that wait can be cancelled."""
    left, seen = countdown(timeout), None
    while True:
        try:
            yield attempt
            return
        except Conflict as conflict:
            if left() == 0:
                raise
            try:
                _, seen = yield from await_change(partial(db.fetch, key, seen, left()), timeout)
            except Timeout:
                raise conflict from None


class BaseDatabase:
    def __init__(self, db: _native.Database) -> None:
        self._db = db
        self._lock_records: _native.Database | None = None

    @property
    def name(self) -> str:
        return self._db.name

    @property
    def is_persistent(self) -> bool:
        return self._db.is_persistent

    def __repr__(self) -> str:
        return f"<ctdb database {self.name!r}>"

    def _attach_locks(self) -> Steps[_native.Database]:
        if self._lock_records is None:
            self._lock_records = yield self._db.lock_records
        return self._lock_records

    def _lock_all(
        self,
        locks: list[_native.Lock],
        keys: Iterable[bytes],
        shared: bool,
        timeout: float | None,
        ttl: float | None,
    ) -> Steps[None]:
        """Fills `locks`, which the caller renews meanwhile if they have a `ttl`."""
        if isinstance(keys, bytes | str):
            raise TypeError("lock_all takes several keys, such as a list of them")
        ordered, left = sorted(set(keys)), countdown(timeout)
        yield from self._attach_locks()
        for _ in range(_MAX_ROUNDS):
            try:
                for key in ordered:
                    locks.append((yield self._db.lock(key, shared, left(), ttl, b"")))
                # The first locks may have been lost during the wait for the last.
                for lock in locks:
                    if ttl is not None or not BaseLock(lock).is_held():
                        yield Request.renew(lock)
                return
            except BaseException as error:
                while locks:
                    locks.pop().release_nowait()
                if not isinstance(error, LockLost):
                    raise
        raise Timeout("some locks kept lapsing during the wait for the others")

    def _holders(
        self, key: bytes, seen: list[Holder] | None = None, timeout: float | None = None
    ) -> Steps[list[Holder]]:
        """Returns the holders once they differ from `seen`."""
        records, left, rsn = (yield from self._attach_locks()), countdown(timeout), None
        while True:
            request = partial(records.holders, key, rsn, left())
            found, rsn = yield from await_change(request, timeout)
            holders = [Holder(*fields) for fields in found]
            if holders != seen:
                return holders
            if left() == 0:
                raise Timeout("the holders have not changed")
