"""Locks, elections, the registry and byte ranges."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

import ctdb
import ctdb.aio
from ctdb.testing import LocalCluster
from helpers import DEADLINE, eventually, is_free


def test_a_lock_ends_with_its_block_or_its_last_reference(
    db: ctdb.Database, far: ctdb.Database
) -> None:
    with db.lock(b"k") as first:
        assert first.is_held() and not first.wait_for_loss(0.01)
        with pytest.raises(ctdb.Conflict, match="node 0"):
            far.lock(b"k", timeout=0.01)
    assert not first.is_held()
    with pytest.raises(ZeroDivisionError), far.lock(b"k", timeout=0) as second:
        raise ZeroDivisionError
    assert first.token < second.token < db.lock(b"k", timeout=DEADLINE).token
    with far.lock(b"k", timeout=DEADLINE) as released_early:
        released_early.release()


def test_a_waiting_writer_goes_before_later_readers(db: ctdb.Database, far: ctdb.Database) -> None:
    with ThreadPoolExecutor() as pool, db.lock(b"k", shared=True) as reader:
        assert is_free(far, b"k", shared=True)
        writer = pool.submit(far.lock, b"k")
        eventually(lambda: not is_free(db, b"k", shared=True))
    assert writer.result().token > reader.token


def test_a_lock_that_is_not_renewed_lapses_and_its_block_says_so(
    db: ctdb.Database, far: ctdb.Database
) -> None:
    with db.lock(b"k", ttl=DEADLINE) as renewed:
        renewed.renew()
    with pytest.raises(ctdb.LockLost), db.lock(b"k", ttl=0.3) as held:
        assert held.wait_for_loss(DEADLINE)
        assert far.lock(b"k", timeout=DEADLINE).token > held.token


def test_several_locks_are_taken_in_one_order_or_not_at_all(
    db: ctdb.Database, far: ctdb.Database
) -> None:
    def work(db: ctdb.Database, keys: list[bytes]) -> None:
        for _ in range(30):
            with db.lock_all(keys, timeout=DEADLINE) as held:
                assert list(held) == [b"a", b"b"]

    with ThreadPoolExecutor() as pool:
        list(pool.map(work, [db, far], [[b"a", b"b", b"a"], [b"b", b"a"]]))
    with far.lock(b"b"), pytest.raises(ctdb.Conflict) as raised:
        db.lock_all([b"a", b"b"], timeout=0)
    # The traceback still has the call's frames, and so whatever they refer to.
    eventually(lambda: raised and is_free(far, b"a"))


def test_the_first_of_several_locks_is_renewed_during_the_wait_for_the_last(
    cluster: LocalCluster, db: ctdb.Database, far: ctdb.Database
) -> None:
    def blocking() -> int:
        return db.lock_all([b"a", b"z"], ttl=1, shared=True)[b"a"].token

    async def on_a_loop() -> int:
        async with ctdb.aio.connect(cluster.sockets[0]) as client:
            same = await client.attach(db.name)
            return (await same.lock_all([b"a", b"z"], ttl=1, shared=True))[b"a"].token

    with ThreadPoolExecutor() as pool, far.lock(b"z"):
        calls = [pool.submit(blocking), pool.submit(asyncio.run, on_a_loop())]
        eventually(lambda: len(far.holders(b"a")) == 2)
        changes = far.watch_holders(b"a", timeout=1.5)
        tokens = {holder.token for holder in next(changes)}
        with pytest.raises(ctdb.Timeout):
            next(changes)
    assert {call.result() for call in calls} == tokens


def test_observers_see_each_leader_and_the_registered_instances(
    client: ctdb.Client, db: ctdb.Database, far: ctdb.Database
) -> None:
    seen = far.watch_holders(b"primary", timeout=DEADLINE)
    assert (next(seen), far.leader(b"primary")) == ([], None)
    with db.campaign(b"primary", b"me") as term:
        assert [(it.value, it.token, it.node) for it in next(seen)] == [(b"me", term.token, 0)]
    assert next(seen) == []

    with far.register(b"web", b"far"):
        entry = db.register(b"web", b"near")
        assert [it.value for it in far.holders(b"web")] == [b"far", b"near"]
        client.close()
        eventually(lambda: [it.value for it in far.holders(b"web")] == [b"far"])
        assert not entry.is_held()


def test_byte_ranges_split_conflict_and_are_waited_for(
    db: ctdb.Database, far: ctdb.Database
) -> None:
    with ThreadPoolExecutor() as pool, far.range_locks(b"f") as theirs:
        with db.range_locks(b"f") as mine:
            mine.lock(0, 100, shared=True)
            mine.lock(40, 20)
            mine.unlock(90, 0)
            assert mine.held() == [(0, 40, True), (40, 20, False), (60, 30, True)]
            assert theirs.test(0, 0, shared=True) == (40, 20, False)
            assert theirs.test(90, 5) is None
            with pytest.raises(ctdb.Conflict):
                theirs.lock(50, 1, timeout=0.02)
            waiter = pool.submit(theirs.lock, 0, 0)
        waiter.result(DEADLINE)
        assert theirs.held() == [ctdb.Range(0, 0, shared=False)]
