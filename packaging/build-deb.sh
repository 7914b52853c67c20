#!/bin/sh
# Builds the Debian package, and prints its path. It needs cargo and dpkg-dev, and no root.
#
#   DEBFULLNAME, DEBEMAIL   the package's maintainer (whoever builds it)
#   CARGO_TARGET_DIR        where to build (target)
set -eu
umask 022
cd "$(dirname "$0")/.."

if ! command -v dpkg-shlibdeps >/dev/null; then
    echo "dpkg-shlibdeps is missing: install the package dpkg-dev" >&2
    exit 1
fi
cargo build --release --locked -p ctdbd -p libctdb-c -p ctdb-packaging

target=$(realpath "${CARGO_TARGET_DIR:-target}")
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)
architecture=$(dpkg --print-architecture)
libdir=/usr/lib/$(dpkg-architecture --query DEB_HOST_MULTIARCH)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/ctdbd
doc=$root/usr/share/doc/ctdbd

install -D -s -t "$root/usr/bin" "$target/release/ctdbd" "$target/release/ctdb"
PREFIX=/usr LIBDIR=$libdir DESTDIR=$root BUILD=$target/release libctdb/install.sh
strip --strip-unneeded "$root$libdir/libctdb.so.$version"
strip --strip-debug --remove-section=.llvmbc --remove-section=.llvmcmd "$root$libdir/libctdb.a"
install -D -m 644 -t "$root/lib/systemd/system" packaging/ctdbd.service
for unit in ctdbd smbd; do
    install -D -m 644 -t "$root/usr/share/ctdbd/$unit.service.d" "packaging/$unit.service.d"/*
done
install -d "$root/etc/ctdbd"
sed -E 's/^#(group|persistent_dir) = /\1 = /' ctdbd.toml.example >"$root/etc/ctdbd/ctdbd.toml"

"$target/release/ctdb-packaging" "$root/usr/share"
gzip -9n "$root"/usr/share/man/man1/*
install -m 644 -t "$doc" README.md LICENSE-* ./*.example
install -D -m 644 -t "$doc/docs" docs/*.md
install -D -m 644 -t "$doc/examples" libctdb/examples/*.c
{
    echo "You may use ctdbd under the MIT licence, below, or the Apache License 2.0, which is in"
    echo "/usr/share/common-licenses/Apache-2.0. THIRD-PARTY has the licences of what it includes."
    echo
    cat LICENSE-MIT
} >"$doc/copyright"

install -d "$root/DEBIAN"
for script in postinst prerm postrm; do
    install "packaging/debian/$script.sh" "$root/DEBIAN/$script"
done
echo /etc/ctdbd/ctdbd.toml >"$root/DEBIAN/conffiles"
echo "activate-noawait ldconfig" >"$root/DEBIAN/triggers"
echo "libctdb 0 ctdbd (>= $version)" >"$root/DEBIAN/shlibs"
(cd "$root" && find lib usr -type f -exec md5sum {} + | sort -k 2 >DEBIAN/md5sums)

# dpkg-shlibdeps works only beside a debian/control, though that may be empty.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/* "$root$libdir/libctdb.so.$version")
maintainer="${DEBFULLNAME:-$(id -un)} <${DEBEMAIL:-$(id -un)@localhost}>"
sed -e "s/@VERSION@/$version/" -e "s/@ARCHITECTURE@/$architecture/" \
    -e "s/@MAINTAINER@/$(printf %s "$maintainer" | sed 's/[\/&]/\\&/g')/" \
    -e "s/@SIZE@/$(du -sk "$root" | cut -f 1)/" -e "s/@LIBRARIES@/${libraries#*=}/" \
    packaging/debian/control.in >"$root/DEBIAN/control"

package=$target/ctdbd_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
