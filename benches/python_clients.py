"""The Python clients of the section `locks`: one process for each address.

Usage: python_clients.py ours|redis lock|read MILLISECONDS ADDRESS...
"""

import json
import multiprocessing
import sys
import time

VALUE = b"v" * 100


def ours(address):
    import ctdb

    db = ctdb.connect(address).attach("python")
    db[b"key"] = VALUE
    return db.get, lambda: db.lock(b"lock")


def redis(address):
    from redis import Redis

    host, port = address.split(":")
    server = Redis(host, int(port))
    server.set(b"key", VALUE)
    # By default a waiter tries only ten times a second.
    lock = server.lock(b"python-lock", timeout=60, sleep=0.001)
    return server.get, lambda: lock


def measure(address):
    get, lock = {"ours": ours, "redis": redis}[system](address)

    def read():
        assert get(b"key") == VALUE

    def take():
        with lock():
            pass

    once = {"read": read, "lock": take}[work]
    for _ in range(10):
        once()
    ready.wait(60)
    count, worst = 0, 0.0
    start = last = time.perf_counter()
    end = start + int(millis) / 1000
    while last < end:
        once()
        now = time.perf_counter()
        count, worst, last = count + 1, max(worst, now - last), now
    return count / (last - start), worst


system, work, millis, *addresses = sys.argv[1:]
context = multiprocessing.get_context("fork")
ready = context.Barrier(len(addresses))
try:
    with context.Pool(len(addresses)) as pool:
        rates, waits = zip(*pool.map(measure, addresses, chunksize=1), strict=True)
except ImportError as error:
    sys.exit(f"{error}: run `pip install ./libctdb/python redis hiredis`, or see --python")
print(json.dumps([["ops_per_s", sum(rates)], ["worst", max(waits)]]))
