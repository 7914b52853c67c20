"""Threads, forks, Ctrl-C, and daemons that stop or die."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ctdb
from ctdb.testing import LocalCluster
from helpers import DEADLINE, assert_interrupted, eventually, in_child, is_free, stopped


def test_threads_that_share_a_client_exclude_each_other(
    db: ctdb.Database, far: ctdb.Database
) -> None:
    def work(db: ctdb.Database) -> None:
        for _ in range(20):
            with db.lock(b"k") as held:
                count, token = map(int, db.get(b"k", b"0 0").split())
                assert held.token > token
                db[b"k"] = b"%d %d" % (count + 1, held.token)

    with ThreadPoolExecutor(8) as pool:
        others = pool.map(work, [db, far] * 4)
        work(db)
        list(others)
    assert far[b"k"].split()[0] == b"180"


def test_closing_ends_the_waits_of_other_threads(
    client: ctdb.Client, db: ctdb.Database, far: ctdb.Database
) -> None:
    with ThreadPoolExecutor() as pool, far.lock(b"k", shared=True):
        feed = client.subscribe("quiet")
        reader, waiter = pool.submit(lambda: list(feed)), pool.submit(db.lock, b"k")
        eventually(lambda: not is_free(far, b"k", shared=True))
        feed.close()
        assert reader.result(DEADLINE) == []
        client.close()
        for call in waiter.result, lambda: db[b"k"]:
            with pytest.raises(ctdb.Invalid, match="closed"):
                call()


def test_the_child_of_a_fork_is_a_new_client_and_leaves_the_parents_locks_alone(
    client: ctdb.Client, db: ctdb.Database, far: ctdb.Database
) -> None:
    def child() -> None:
        assert not held.is_held() and not is_free(db, b"k")
        with pytest.raises(ctdb.LockLost):
            held.release()
        with pytest.raises(ctdb.Invalid, match="fork"):
            feed.receive()
        feed.close()
        db.incr(b"children")
        assert_interrupted(lambda: db.lock(b"k"))
        client.close()

    def churn() -> None:
        while not done.is_set():
            with db.lock(b"other"):
                db.incr(b"churn")

    done = threading.Event()
    with ThreadPoolExecutor() as pool, db.lock(b"k") as held, client.subscribe("t") as feed:
        busy, reader = pool.submit(churn), pool.submit(feed.receive, DEADLINE)
        try:
            for _ in range(2):
                in_child(child)
                pool.submit(in_child, child).result()
        finally:
            done.set()
            client.publish("t", b"for the parent")
        assert (busy.result(), reader.result()) == (None, b"for the parent")
        assert not is_free(far, b"k")
    assert far[b"children"] == b"4"


def test_ctrl_c_ends_each_wait_for_other_clients_and_leaves_the_line(
    client: ctdb.Client, db: ctdb.Database, far: ctdb.Database
) -> None:
    with far.lock(b"k", shared=True) as held, far.range_locks(b"f") as ranges:
        ranges.lock(0, 0)
        for wait in (
            lambda: db.lock(b"k"),
            lambda: db.lock_all([b"a", b"k"]),
            lambda: db.range_locks(b"f").lock(0, 1),
            lambda: list(db.watch(b"k")),
            lambda: list(db.watch_holders(b"k")),
            lambda: list(db.watch_prefix(b"k")),
            lambda: list(client.subscribe("quiet")),
            held.wait_for_loss,
        ):
            assert_interrupted(wait)
        eventually(lambda: is_free(far, b"k", shared=True) and is_free(far, b"a"))


def test_a_signal_handler_may_make_calls_during_a_wait(
    db: ctdb.Database, far: ctdb.Database
) -> None:
    states = db.watch(b"k", timeout=DEADLINE)
    assert next(states).value is None
    handler = signal.signal(signal.SIGUSR1, lambda *_: db.put(b"k", b"from the handler"))
    try:
        threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGUSR1]).start()
        assert next(states).value == b"from the handler"
    finally:
        signal.signal(signal.SIGUSR1, handler)


def test_ctrl_c_ends_each_wait_for_a_stopped_daemon_and_a_release_still_happens() -> None:
    with LocalCluster(1) as cluster, ctdb.connect(cluster.sockets[0], bypass=False) as client:
        db = client.attach("db")
        held = db.lock(b"k")
        with stopped(cluster, 0):
            for wait in (
                held.release,
                lambda: db[b"k"],
                lambda: list(db),
                lambda: client.attach("other"),
                lambda: client.subscribe("topic"),
                cluster.connect,
            ):
                assert_interrupted(wait)
        db.lock(b"k", timeout=DEADLINE).release()


def test_a_holder_hears_of_its_daemons_loss_and_its_client_goes_on(
    ctdb_cluster: LocalCluster,
) -> None:
    client = ctdb.connect(ctdb_cluster.sockets[2], reconnect_timeout=0.05)
    db, rival = client.attach("db"), ctdb.connect().attach("db")
    held, feed = db.lock(b"k"), client.subscribe("topic")
    ctdb_cluster.kill(2)
    assert held.wait_for_loss(DEADLINE)
    assert rival.lock(b"k", timeout=DEADLINE).token > held.token
    with pytest.raises(ctdb.LockLost):
        held.renew()
    with pytest.raises(ctdb.Unavailable):
        db[b"k"]

    ctdb_cluster.up()
    with db.lock(b"k", timeout=DEADLINE), pytest.raises(ctdb.Missed) as gap:
        feed.receive(DEADLINE)
    assert gap.value.count is None


def test_a_program_exits_quietly_while_its_threads_wait(cluster: LocalCluster, name: str) -> None:
    program = f"""
import ctdb, threading
client = ctdb.connect({str(cluster.sockets[0])!r})
db = client.attach({name!r})
held, feed, ranges = db.lock(b"k"), client.subscribe("quiet"), db.range_locks(b"f")
for wait in lambda: db.lock(b"k"), feed.receive, held.wait_for_loss:
    threading.Thread(target=wait, daemon=True).start()
ranges.lock(0, 0)
"""
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=DEADLINE)
    assert (ran.returncode, ran.stderr) == (0, b"")


def test_a_local_cluster_says_which_program_is_missing(
    cluster: LocalCluster, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setenv("CTDB_DAEMON", str(tmp_path / "ctdbd"))
    for tool, cause in (
        (tmp_path / "ctdb", "no program"),
        ("false", "another program"),
        ("true", "another program"),
        (cluster.tool, "no daemon"),
    ):
        monkeypatch.setenv("CTDB_TOOL", str(tool))
        with pytest.raises(FileNotFoundError, match=f"{cause}.*cargo install"):
            LocalCluster()
