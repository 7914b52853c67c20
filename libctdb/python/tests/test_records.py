"""The mapping, atomic changes, listings, watches and messages."""

import itertools
import pickle
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytest

import ctdb
from ctdb._common import await_change
from ctdb.testing import LocalCluster
from helpers import DEADLINE


def test_a_database_is_a_mapping_that_all_nodes_share(
    db: ctdb.Database, far: ctdb.Database
) -> None:
    assert not db
    db.update({b"b": b"", b"a": b"\0\xff", b"large": bytes(16 << 20)})
    assert len(far.pop(b"large")) == 16 << 20
    assert list(far.items()) == [(b"a", b"\0\xff"), (b"b", b"")]
    assert (len(far), b"b" in far, b"c" in far, far.get(b"c")) == (2, True, False, None)
    assert (far.setdefault(b"a", b"new"), far.setdefault(b"c", b"new")) == (b"\0\xff", b"new")
    del far[b"a"]
    with pytest.raises(KeyError):
        del db[b"a"]
    with pytest.raises(KeyError):
        db[b"a"]
    assert db.popitem() == (b"b", b"")
    db.clear()
    assert dict(far) == {}


def test_a_linked_database_is_a_mapping_without_the_atomic_calls(
    cluster: LocalCluster, client: ctdb.Client, name: str
) -> None:
    create = [cluster.tool, f"--socket={cluster.sockets[0]}", "db", "create", name, "--linked"]
    subprocess.run(create, check=True, timeout=DEADLINE)
    db = client.attach(name)
    db.update({b"a": b"1", b"b": b"2"})
    del db[b"a"]
    for call in (db.pop, db.incr, db.lock, lambda _: db.setdefault(b"new")):
        with pytest.raises(ctdb.Invalid, match="within this site only"):
            call(b"b")
    assert dict(db) == {b"b": b"2"}
    db.clear()
    assert not db


def test_iterating_skips_a_record_that_is_deleted_meanwhile(db: ctdb.Database) -> None:
    db.update({b"a": b"1", b"b": b"2", b"c": b"3"})
    values = iter(db.values())
    assert next(values) == b"1"
    del db[b"b"]
    assert list(values) == [b"3"]


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("on_thread", [False, True])
def test_a_change_takes_effect_only_if_its_condition_is_met(
    client: ctdb.Client, name: str, persistent: bool, on_thread: bool
) -> None:
    db = client.create_persistent(name) if persistent else client.attach(name)
    assert db.is_persistent == persistent

    def check() -> None:
        db.put(b"k", b"1", if_missing=True)
        old = db.fetch(b"k")
        db.put(b"k", b"2", if_value=b"1")
        unmet: list[dict[str, Any]] = [{"if_missing": True}, {"if_value": b""}, {"if_rsn": old.rsn}]
        for condition in unmet:
            with pytest.raises(ctdb.Unmet):
                db.put(b"k", b"x", **condition)
        with pytest.raises(ctdb.Unmet):
            db.delete(b"k", if_value=b"1")
        assert (db.incr(b"k"), db.incr(b"k", -10), db.incr(b"new")) == (3, -7, 1)
        db.delete(b"k", if_rsn=db.fetch(b"k").rsn)
        db.delete(b"new")
        db[b"plain"] = b"v"
        assert dict(db) == {b"plain": b"v"}

    with ThreadPoolExecutor() as pool:
        pool.submit(check).result() if on_thread else check()


def test_bad_input_names_its_cause_and_changes_nothing(
    client: ctdb.Client, db: ctdb.Database, tmp_path: Path
) -> None:
    before = {b"text": b"ten", b"top": b"%d" % (2**63 - 1)}
    db.update(before)
    for error, cause, call in (
        (ctdb.Invalid, "number", lambda: db.incr(b"text")),
        (ctdb.Invalid, "overflow", lambda: db.incr(b"top")),
        (OverflowError, "too large", lambda: db.incr(b"k", 2**63)),
        (ctdb.Invalid, "only one", lambda: db.put(b"k", b"", if_missing=True, if_rsn=1)),
        (ctdb.TooLarge, "4096", lambda: db.put(bytes(4097), b"")),
        (TypeError, "bytes", lambda: db.put("text", b"")),  # type: ignore[arg-type]
        (TypeError, "bytes", lambda: db.put(b"text", None)),  # type: ignore[arg-type]
        (TypeError, "several keys", lambda: db.lock_all(b"ab")),  # type: ignore[arg-type]
        (ctdb.Invalid, "seconds", lambda: db.lock(b"k", timeout=-1)),
        (ctdb.Invalid, "seconds", lambda: db.lock(b"k", ttl=float("nan"))),
        (ctdb.Invalid, "at least", lambda: db.lock(b"k", ttl=0.01)),
        (ctdb.Invalid, "topic", lambda: client.publish("", b"")),
        (ctdb.Invalid, "topic", lambda: client.subscribe("")),
        (ctdb.Invalid, "name", lambda: client.attach("")),
        (ctdb.Unavailable, "start ctdbd", lambda: ctdb.connect(tmp_path / "none")),
    ):
        with pytest.raises(error, match=cause) as raised:
            call()
        assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)
    assert dict(db) == before


def test_a_listing_is_sorted_across_pages_and_can_be_resumed(db: ctdb.Database) -> None:
    keys = [b"k/%04d" % n for n in range(2100)]
    db.update(dict.fromkeys([b"j", *keys, b"l"], b""))
    assert list(db.list(b"k/")) == keys
    assert list(db.list(b"k/", after=keys[-3])) == keys[-2:]


def test_watches_give_the_present_and_then_changes(db: ctdb.Database, far: ctdb.Database) -> None:
    db[b"job/1"] = b"queued"
    states = far.watch(b"job/1", timeout=DEADLINE)
    assert next(states).value == b"queued"
    with far.watch_prefix(b"job/") as events:
        first = ctdb.Changed(b"job/1", b"queued", db.fetch(b"job/1").rsn)
        assert list(itertools.islice(events, 2)) == [first, ctdb.CaughtUp()]
        del db[b"job/1"]
        event = events.receive(DEADLINE)
        assert isinstance(event, ctdb.Changed) and (event.key, event.value) == (b"job/1", None)
    assert list(events) == []
    assert any(state.value is None for state in states)
    with pytest.raises(ctdb.Timeout):
        list(db.watch(b"quiet", timeout=0.01))


def test_messages_cross_nodes_in_order(
    cluster: LocalCluster, client: ctdb.Client, name: str
) -> None:
    messages = [b"%d" % n for n in range(300)]
    with cluster.connect(1) as other, other.subscribe(name) as feed:
        for message in messages:
            client.publish(name, message)
        assert list(itertools.islice(feed, len(messages))) == messages
        with pytest.raises(TimeoutError):
            feed.receive(0)


def test_a_slow_subscriber_is_told_how_many_it_missed(client: ctdb.Client, name: str) -> None:
    with client.subscribe(name) as feed:
        for _ in range(20):
            client.publish(name, bytes(1 << 20))
        client.publish(name, b"last")
        received = missed = 0
        while received + missed < 21:
            try:
                last = feed.receive(DEADLINE)
                received += 1
            except ctdb.Missed as gap:
                missed += gap.count or 0
        assert (last, received + missed, missed > 0) == (b"last", 21, True)


def test_only_a_watch_without_a_limit_outlasts_its_longest_request(db: ctdb.Database) -> None:
    request = db._db.fetch(b"key", None, None)
    endless, limited = (await_change(lambda: request, timeout) for timeout in (None, 5))
    assert next(endless) is next(limited) is request
    assert endless.throw(ctdb.Timeout("49 days have passed")) is request
    with pytest.raises(ctdb.Timeout):
        limited.throw(ctdb.Timeout("5 seconds have passed"))


def test_a_watch_does_not_repeat_that_a_record_is_missing(db: ctdb.Database) -> None:
    states = db.watch(b"brief", timeout=0.05)
    assert next(states).value is None
    db[b"brief"] = b"here"
    del db[b"brief"]
    with pytest.raises(ctdb.Timeout):
        next(states)
