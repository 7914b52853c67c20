#!/usr/bin/env bash
# Checks that the workspace compiles with the `rust-version` that Cargo.toml states.
#
# It uses rustup's toolchain of that version, or else installs conda-forge's with micromamba.
# With --if-installed it does nothing unless rustup has that toolchain already.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
toolchain=$(rustup toolchain list 2>/dev/null | grep -Eom1 "^${version}[.-][^ ]*" || true)
if [[ $toolchain ]]; then
    cargo=(rustup run "$toolchain" cargo)
elif [[ ${1:-} == --if-installed ]]; then
    echo "Rust $version is not installed, so only clippy checks for it; $0 makes the full check"
    exit 0
elif command -v micromamba >/dev/null; then
    prefix=${XDG_CACHE_HOME:-$HOME/.cache}/ctdb-ci/rust-$version
    [[ -x $prefix/bin/cargo ]] || micromamba create -qy -p "$prefix" -c conda-forge "rust=$version"
    cargo=(env "PATH=$prefix/bin:$PATH" cargo)
else
    echo "Rust $version is not installed; run \`rustup toolchain install $version\`" >&2
    exit 1
fi

"${cargo[@]}" --version
# Build scripts and macros run only once here, so optimising them would only cost time.
"${cargo[@]}" check --workspace --all-targets --locked \
    --config 'profile.dev.package."*".opt-level = 0' \
    --target-dir "${CARGO_TARGET_DIR:-target}/rust-$version"
