#!/bin/sh
# Removes the daemon's directories on a purge, if they are empty.
# Even a purge keeps the user, who owns files on the shared storage, and the key and any data.
set -eu

if [ "$1" = purge ]; then
    rmdir /run/ctdbd /var/lib/ctdbd 2>/dev/null || true
fi
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi
