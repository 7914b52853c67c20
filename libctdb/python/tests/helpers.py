"""Waits, signals and forks for the tests."""

import contextlib
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator

import pytest

import ctdb
from ctdb.testing import LocalCluster

DEADLINE = 30


def eventually(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < deadline, "the condition has not come about"
        time.sleep(0.005)


def is_free(db: ctdb.Database, key: bytes, *, shared: bool = False) -> bool:
    """For a shared lock, this is false as soon as a writer stands in line."""
    try:
        db.lock(key, shared=shared, timeout=0).release()
    except ctdb.Conflict:
        return False
    return True


def assert_interrupted(wait: Callable[[], object]) -> None:
    """Sends Ctrl-C into a wait. It comes from a thread, which can run only if the GIL is free."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT])
    start = time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            wait()
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - start < DEADLINE, "the wait has ended by its own timeout"


@contextlib.contextmanager
def stopped(cluster: LocalCluster, node: int) -> Iterator[None]:
    pid = cluster.pid(node)
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def in_child(work: Callable[[], object]) -> None:
    """Forks, and fails unless `work` succeeds in the child."""
    pid = os.fork()
    if pid == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(DEADLINE)
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0
