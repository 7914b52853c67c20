#!/bin/sh
# Installs the C library, its header and its pkg-config file, from a build that is already done.
#
#   PREFIX   the directory to install under (/usr/local)
#   LIBDIR   the directory for the libraries ($PREFIX/lib)
#   DESTDIR  a directory to stage them in, for a package (none)
#   BUILD    where cargo has put the libraries (target/release)
set -eu
here=$(dirname "$0")
: "${PREFIX:=/usr/local}" "${LIBDIR:=$PREFIX/lib}" "${DESTDIR:=}" "${BUILD:=$here/../target/release}"

if [ ! -f "$BUILD/libctdb.so" ]; then
    echo "$BUILD has no libctdb.so: run 'cargo build --release -p libctdb-c' first" >&2
    exit 1
fi
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' "$here/../Cargo.toml")
lib=$DESTDIR$LIBDIR

install -D -m 644 "$here/include/ctdb.h" "$DESTDIR$PREFIX/include/ctdb.h"
install -D -m 644 "$BUILD/libctdb.a" "$lib/libctdb.a"
# LMDB's functions get other names, so that a program can link an LMDB of its own beside ours.
renames=$(readelf -Ws "$lib/libctdb.a" |
    awk '$5 == "GLOBAL" && $(NF - 1) != "UND" && $NF ~ /^mdb_/ { print "--redefine-sym=" $NF "=ctdb_" $NF }' | sort -u)
# shellcheck disable=SC2086 # Each word is one option.
objcopy --remove-section=.llvmbc --remove-section=.llvmcmd $renames "$lib/libctdb.a"
install -m 644 "$BUILD/libctdb.so" "$lib/libctdb.so.$version"
ln -sf "libctdb.so.$version" "$lib/libctdb.so.0"
ln -sf libctdb.so.0 "$lib/libctdb.so"
install -d "$lib/pkgconfig"
sed -e "s|@PREFIX@|$PREFIX|" -e "s|@LIBDIR@|$LIBDIR|" -e "s|@VERSION@|$version|" \
    "$here/ctdb.pc.in" >"$lib/pkgconfig/ctdb.pc"
chmod 644 "$lib/pkgconfig/ctdb.pc"
