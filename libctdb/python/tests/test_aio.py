"""The API for asyncio."""

import asyncio
import inspect
from collections.abc import Callable, Coroutine
from typing import Any

import pytest

import ctdb
from ctdb import aio
from ctdb.testing import LocalCluster
from helpers import DEADLINE, eventually, in_child, is_free, stopped

Run = Callable[[Callable[[aio.Client, aio.Database], Coroutine[Any, Any, None]]], None]


@pytest.fixture
def run(cluster: LocalCluster, name: str) -> Run:
    """Runs a coroutine with a client of node 0, and the test's database."""

    async def main(test: Callable[[aio.Client, aio.Database], Coroutine[Any, Any, None]]) -> None:
        async with asyncio.timeout(DEADLINE), aio.connect(cluster.sockets[0]) as client:
            await test(client, await client.attach(name))

    return lambda test: asyncio.run(main(test))


def test_each_blocking_call_has_a_twin_with_the_same_parameters() -> None:
    mapping = {"items", "values", "pop", "popitem", "setdefault", "clear"}
    for name in "Client", "Database", "Lock", "Feed", "RangeLocks":
        for call in {it for it in vars(getattr(ctdb, name)) if it[0] != "_"} - mapping:
            ours, twin = (inspect.signature(getattr(getattr(it, name), call)) for it in (ctdb, aio))
            assert ours.parameters == twin.parameters, (name, call)


def test_records_watches_and_ranges_work_across_nodes(run: Run, far: ctdb.Database) -> None:
    @run
    async def _(client: aio.Client, db: aio.Database) -> None:
        states = db.watch(b"k")
        assert (await anext(states)).value is None
        async with db.watch_prefix(b"k") as events:
            assert await events.receive() == ctdb.CaughtUp()
            far[b"k"] = b"1"
            now = await db.fetch(b"k")
            assert await anext(events) == ctdb.Changed(b"k", now.value, now.rsn)
        assert await anext(state.value async for state in states if state.value) == b"1"
        with pytest.raises(ctdb.Unmet):
            await db.put(b"k", b"2", if_missing=True)
        assert (await db.incr(b"k"), [key async for key in db.list()]) == (2, [b"k"])
        await db.delete(b"k", if_value=b"2")
        assert await db.get(b"k") is None

        async with db.range_locks(b"f") as first, db.range_locks(b"f") as second:
            await first.lock(0, 10)
            waiter = asyncio.create_task(second.lock(5, 10))
            assert await second.test(5, 10) == (0, 10, False)
            await first.unlock(5, 0)
            await waiter
            assert await second.held() == [(5, 10, False)]


def test_more_calls_than_a_client_may_have_in_flight_wait_their_turn(run: Run) -> None:
    @run
    async def _(client: aio.Client, db: aio.Database) -> None:
        messages = [b"%d" % n for n in range(4500)]
        async with client.subscribe(db.name) as feed:
            await asyncio.gather(*(client.publish(db.name, it) for it in messages))
            assert [await feed.receive() for _ in messages] == messages
            with pytest.raises(ctdb.Timeout):
                await feed.receive(0.01)
            reader = asyncio.create_task(anext(feed, None))
            await asyncio.sleep(0)
        assert await reader is None


def test_waits_beyond_the_limit_are_refused_and_leave_room_for_other_calls(run: Run) -> None:
    @run
    async def _(client: aio.Client, db: aio.Database) -> None:
        async with db.lock(b"k") as held:
            waits = [asyncio.create_task(held.wait_for_loss()) for _ in range(3001)]
            with pytest.raises(ctdb.Overloaded, match="3000"):
                await waits.pop()
            assert await db.incr(b"n") == 1
        assert all(await asyncio.gather(*waits))


def test_tasks_exclude_each_other_and_observers_see_the_holder(run: Run) -> None:
    @run
    async def _(client: aio.Client, db: aio.Database) -> None:
        async def add() -> None:
            async with db.lock_all([b"k", b"j"]):
                count = int(await db.get(b"k") or 0)
                await asyncio.sleep(0)
                await db.put(b"k", b"%d" % (count + 1))

        await asyncio.gather(*(add() for _ in range(30)))
        assert await db.get(b"k") == b"30"
        seen = db.watch_holders(b"k")
        assert await anext(seen) == []
        async with db.campaign(b"k", b"me") as term:
            assert [await db.leader(b"k")] == await anext(seen)
            assert not await term.wait_for_loss(0.01)
            await term.renew()
        lapsing = await db.lock(b"k", ttl=0.3)
        assert await lapsing.wait_for_loss()


@pytest.mark.parametrize("turns", range(4))
def test_a_cancelled_wait_holds_nothing_however_late_it_is_cancelled(
    run: Run, far: ctdb.Database, turns: int
) -> None:
    @run
    async def _(client: aio.Client, db: aio.Database) -> None:
        async def hold() -> None:
            async with db.lock(b"k"):
                await asyncio.Event().wait()

        reader = await db.lock(b"k", shared=True)
        waiter = asyncio.create_task(hold())
        while is_free(far, b"k", shared=True):
            await asyncio.sleep(0)
        if turns > 0:
            await reader.release()
        for _ in range(1, turns):
            await asyncio.sleep(0)
        waiter.cancel()
        with pytest.raises(asyncio.CancelledError) as raised:
            await waiter
        # The traceback still has the task's frames, and so whatever they refer to.
        while not (raised and is_free(far, b"k", shared=True)):
            await asyncio.sleep(0)


def test_calls_that_end_at_once_do_not_starve_the_loop(run: Run) -> None:
    @run
    async def _(client: aio.Client, db: aio.Database) -> None:
        await db.put(b"k", b"local")
        other = asyncio.create_task(asyncio.sleep(0))
        for _ in range(1000):
            await db.get(b"k")
        assert other.done()


def test_a_client_outlives_its_loop_but_not_a_fork(
    cluster: LocalCluster, far: ctdb.Database
) -> None:
    async def first() -> aio.Database:
        db = await (await aio.connect(cluster.sockets[0])).attach(far.name)
        waiter = asyncio.create_task(db.lock(b"k"))
        while is_free(far, b"k", shared=True) and not waiter.done():
            await asyncio.sleep(0)
        return db

    def child() -> None:
        with pytest.raises(ctdb.Invalid, match="connect again"):
            asyncio.run(db.incr(b"n"))

    with far.lock(b"k", shared=True):
        db = asyncio.run(first())
        eventually(lambda: is_free(far, b"k", shared=True))
    in_child(child)
    assert asyncio.run(db.incr(b"n")) == 1


def test_a_stopped_daemon_blocks_no_loop_and_a_killed_one_is_reported() -> None:
    async def main(cluster: LocalCluster) -> None:
        client = await aio.connect(cluster.sockets[0], reconnect_timeout=0.05)
        db = await client.attach("db")
        held = await db.lock(b"k")
        with stopped(cluster, 0):
            for call in client.publish("topic", b""), client.attach("other"):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(call, 0.05)
        loss = asyncio.create_task(held.wait_for_loss())
        await held.renew()
        cluster.kill(0)
        assert await loss
        with pytest.raises(ctdb.Unavailable):
            await db.get(b"k")

    with LocalCluster(1) as cluster:
        asyncio.run(main(cluster))
