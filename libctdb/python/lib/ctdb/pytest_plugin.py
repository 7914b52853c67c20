"""The fixture `ctdb_cluster`, which pytest finds wherever this package is installed."""

from collections.abc import Iterator

import pytest

from .testing import LocalCluster


@pytest.fixture
def ctdb_cluster(monkeypatch: pytest.MonkeyPatch) -> Iterator[LocalCluster]:
    """A fresh cluster of three nodes. `ctdb.connect()` and the tool reach its first."""
    with LocalCluster() as cluster:
        monkeypatch.setenv("CTDB_SOCKET", str(cluster.sockets[0]))
        yield cluster
