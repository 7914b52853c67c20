#!/bin/sh
# Stops the daemon when the package is removed, but not when it is upgraded.
set -eu

if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl disable --now ctdbd.service
fi
