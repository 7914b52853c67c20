#!/bin/sh
# Creates the daemon's user and directories.
# It starts and restarts nothing, because a cluster's nodes must restart one at a time.
set -eu

if [ "$1" = configure ]; then
    getent passwd ctdbd >/dev/null ||
        adduser --quiet --system --group --no-create-home --home /nonexistent ctdbd
    # The unit makes these too. They are here for `ctdbd check`, and for other service managers.
    install -d -o ctdbd -g ctdbd /run/ctdbd /var/lib/ctdbd
    if [ -d /run/systemd/system ]; then
        systemctl daemon-reload || true
    fi
fi
