"""One cluster for the tests that harm no daemon, and a database of its own for each test."""

import uuid
from collections.abc import Iterator

import pytest

import ctdb
from ctdb.testing import LocalCluster


@pytest.fixture(scope="session")
def cluster() -> Iterator[LocalCluster]:
    with LocalCluster(2) as cluster:
        yield cluster


@pytest.fixture
def name() -> str:
    return uuid.uuid4().hex


@pytest.fixture
def client(cluster: LocalCluster) -> Iterator[ctdb.Client]:
    with cluster.connect(0) as client:
        yield client


@pytest.fixture
def db(client: ctdb.Client, name: str) -> ctdb.Database:
    return client.attach(name)


@pytest.fixture
def far(cluster: LocalCluster, name: str) -> Iterator[ctdb.Database]:
    """The same database as `db`, through another node."""
    with cluster.connect(1) as client:
        yield client.attach(name)
