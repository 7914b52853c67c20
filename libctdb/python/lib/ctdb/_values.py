"""The plain values that calls return. Those that may gain fields are no tuples."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from .errors import Missed


@dataclass(frozen=True, slots=True)
class Record:
    """A record's state. The value of a missing one is None."""

    value: bytes | None
    rsn: int
    """A number that grows with each change, for `if_rsn`."""


@dataclass(frozen=True, slots=True)
class Holder:
    """A client that holds a lock: a leader, or an instance of a service."""

    value: bytes
    token: int
    node: int
    pid: int
    shared: bool


class Range(NamedTuple):
    """Locked bytes of a file. A length of 0 means all from the offset on."""

    offset: int
    length: int
    shared: bool


@dataclass(frozen=True, slots=True)
class Changed:
    """A watched key has this state now. The value of a deleted one is None."""

    key: bytes
    value: bytes | None
    rsn: int


@dataclass(frozen=True, slots=True)
class CaughtUp:
    """Every record that existed has been reported, and changes follow."""


@dataclass(frozen=True, slots=True)
class FellBehind:
    """Changes may have been missed, so forget all records. Those that exist are reported again."""


WatchEvent: TypeAlias = Changed | CaughtUp | FellBehind


def decode_event(event: tuple[Any, ...]) -> Any:
    """Turns what a native feed gives into a message or a WatchEvent, or raises Missed."""
    name, *fields = event
    if name == "message":
        return fields[0]
    if name == "missed":
        raise Missed(*fields)
    return {"changed": Changed, "caught up": CaughtUp, "fell behind": FellBehind}[name](*fields)
