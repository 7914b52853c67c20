"""The client of CTDB, a clustered temporary database.

    db = ctdb.connect().attach("jobs")
    with db.lock(b"report") as held:
        db[b"report"] = b"written under token %d" % held.token

`ctdb.aio` has the same calls for asyncio, and `ctdb.testing` starts a cluster for tests.
"""

import os

from . import _native
from ._blocking import Client, Database, Feed, Lock, Locks, RangeLocks, connect
from ._values import CaughtUp, Changed, FellBehind, Holder, Range, Record, WatchEvent
from .errors import (
    Conflict,
    Denied,
    Error,
    Invalid,
    LockLost,
    Missed,
    NoSpace,
    OutcomeUnknown,
    Overloaded,
    Timeout,
    TooLarge,
    Unavailable,
    Unmet,
)

__all__ = [
    "CaughtUp",
    "Changed",
    "Client",
    "Conflict",
    "Database",
    "Denied",
    "Error",
    "Feed",
    "FellBehind",
    "Holder",
    "Invalid",
    "Lock",
    "LockLost",
    "Locks",
    "Missed",
    "NoSpace",
    "OutcomeUnknown",
    "Overloaded",
    "Range",
    "RangeLocks",
    "Record",
    "Timeout",
    "TooLarge",
    "Unavailable",
    "Unmet",
    "WatchEvent",
    "connect",
]

os.register_at_fork(after_in_child=_native.note_fork)
