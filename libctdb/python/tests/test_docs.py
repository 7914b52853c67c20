"""Runs the examples of `docs/recipes.md` and `docs/python.md`."""

import os
import re
import subprocess
from pathlib import Path
from typing import Any

import pytest

from ctdb.testing import LocalCluster
from helpers import DEADLINE

DOCS = Path(__file__).parents[3] / "docs"


def examples(page: str, language: str) -> list[Any]:
    """Each block of code, after enough empty lines to give it the page's line numbers."""
    text = (DOCS / page).read_text()
    found = []
    for block in re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        line = text.count("\n", 0, block.start(1))
        found.append(pytest.param(page, "\n" * line + block[1], id=f"{page}:{line}"))
    assert found, f"{page} has no examples in {language}"
    return found


@pytest.fixture(autouse=True)
def environment(cluster: LocalCluster, tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    (tmp_path / "ctdb").symlink_to(cluster.tool)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("CTDB_SOCKET", str(cluster.sockets[0]))


@pytest.mark.parametrize(
    ("page", "code"), examples("recipes.md", "python") + examples("python.md", "python")
)
def test_a_python_example_runs(page: str, code: str, request: pytest.FixtureRequest) -> None:
    scope: dict[str, Any] = {}
    # Each example goes on from the first of its page.
    first = examples(page, "python")[0].values[1]
    for block in dict.fromkeys([first, code]):
        exec(compile(block, DOCS / page, "exec"), scope)
    for name, test in scope.items():
        if name.startswith("test_"):
            test(request.getfixturevalue("ctdb_cluster"))
    scope["client"].close()


@pytest.mark.parametrize(("page", "code"), examples("recipes.md", "sh"))
def test_a_shell_example_runs(page: str, code: str) -> None:
    subprocess.run(["bash", "-euo", "pipefail", "-c", code, page], check=True, timeout=DEADLINE)
