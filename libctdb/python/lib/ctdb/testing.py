"""Starts a real cluster on this machine, for a program's tests."""

import contextlib
import os
import select
import shutil
import signal
import subprocess
import tempfile
import weakref
from pathlib import Path
from typing import Self

from ._blocking import Client, connect
from .errors import Error

__all__ = ["LocalCluster"]

_ADVICE = (
    "A local cluster needs the programs `ctdb` and `ctdbd`, which this package does not contain."
    " Install them with `cargo install --locked --path ctdbd` or from the Debian package, and put"
    " `ctdb` on the PATH or its path in CTDB_TOOL."
)
# How many seconds the tool, or the end of a killed daemon, may take.
_TIMEOUT = 120


class LocalCluster:
    """Daemons on loopback ports, in a temporary directory. It serves once it has been made.

    The tool is $CTDB_TOOL, or else `ctdb` on the PATH. The daemon is $CTDB_DAEMON, or else the
    `ctdbd` beside the tool. Closing the cluster, or a normal exit, removes it all.
    """

    def __init__(self, nodes: int = 3) -> None:
        self.tool = _find_tool()
        self.directory = Path(tempfile.mkdtemp(prefix="ctdb-"))
        self.sockets = [self.directory / f"node{node}" / "ctdb.sock" for node in range(nodes)]
        self._remove = weakref.finalize(self, _remove, self.tool, self.directory, os.getpid())
        try:
            self.up()
        except BaseException:
            self.close()
            raise

    def connect(self, node: int = 0) -> Client:
        return connect(self.sockets[node])

    def pid(self, node: int) -> int:
        """The process id of a node's daemon, for signals such as SIGSTOP."""
        return int((self.sockets[node].parent / "ctdbd.pid").read_text())

    def kill(self, node: int) -> None:
        """Kills a node's daemon, as a crash would, and returns when it has ended."""
        process = os.pidfd_open(self.pid(node))
        try:
            signal.pidfd_send_signal(process, signal.SIGKILL)
            ended = select.poll()
            ended.register(process, select.POLLIN)
            ended.poll(_TIMEOUT * 1000)
        finally:
            os.close(process)

    def up(self) -> None:
        """Starts the nodes that do not run, and returns when all serve."""
        daemon = ["--daemon", path] if (path := os.environ.get("CTDB_DAEMON")) else []
        _run(self.tool, "cluster", "up", self.directory, f"--nodes={len(self.sockets)}", *daemon)

    def close(self) -> None:
        self._remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _find_tool() -> str:
    name = os.environ.get("CTDB_TOOL") or "ctdb"
    tool = shutil.which(name)
    if tool is None:
        raise FileNotFoundError(f"There is no program {name!r}. {_ADVICE}")
    tool = os.path.abspath(tool)
    if "--daemon" not in _run(tool, "cluster", "up", "--help", check=False):
        raise FileNotFoundError(f"{tool} is another program, such as Samba's. {_ADVICE}")
    daemon = os.environ.get("CTDB_DAEMON") or Path(tool).resolve().with_name("ctdbd")
    if not os.path.isfile(daemon):
        raise FileNotFoundError(f"There is no daemon at {daemon}; set CTDB_DAEMON. {_ADVICE}")
    return tool


def _run(*command: str | Path, check: bool = True) -> str:
    ran = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=_TIMEOUT
    )
    if check and ran.returncode != 0:
        raise Error(f"`{' '.join(map(str, command))}` has failed: {ran.stderr.strip()}")
    return ran.stdout


def _remove(tool: str, directory: Path, owner: int) -> None:
    # The child of a fork must leave its parent's cluster alone.
    if os.getpid() == owner:
        if (directory / "node0").exists():
            _run(tool, "cluster", "down", directory)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(directory)
