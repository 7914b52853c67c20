#!/usr/bin/env bash
# Builds, lints and tests the Python package. Its arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
venv=$target/python/venv
staged=$target/python/package

# Naming a test gives every crate the features that `cargo test --workspace` has built it with.
PYO3_NO_PYTHON=1 cargo build --workspace --locked --lib --test daemon &
build=$!
if ! cmp -s libctdb/python/requirements-dev.txt "$venv/requirements.txt"; then
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install -q --disable-pip-version-check --no-compile -r libctdb/python/requirements-dev.txt
    cp libctdb/python/requirements-dev.txt "$venv/requirements.txt"
fi
wait "$build"

rm -rf "$staged"
cp -r libctdb/python/lib "$staged"
cp "$target/debug/libctdb_python.so" "$staged/ctdb/_native.abi3.so"

cd libctdb/python
export PATH=$venv/bin:$PATH PYTHONPATH=$staged PYTHONPYCACHEPREFIX=$target/python/bytecode
export RUFF_NO_CACHE=true MYPY_CACHE_DIR=$target/python/mypy
export CTDB_TOOL=$target/debug/test-ctdb CTDB_DAEMON=$target/debug/test-ctdbd
ruff format --check . ../../benches
ruff check . ../../benches
(mypy && cd "$staged" && python -m mypy.stubtest ctdb._native) &
types=$!
pytest -q -p ctdb.pytest_plugin -p no:cacheprovider "$@"
wait "$types"
