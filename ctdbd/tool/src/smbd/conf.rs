//! The smb.conf of one node of a local cluster.

use std::net::SocketAddr;
use std::path::Path;

/// The name of the one share.
pub const SHARE: &str = "share";

/// Whether smb.conf reads `path` back as it is written. The format has no way to quote.
pub(super) fn can_hold(path: &Path) -> bool {
    let is_special = |c: char| c.is_control() || matches!(c, '%' | '"' | '\\' | '$' | '`');
    path.to_str().is_some_and(|path| !path.contains(is_special) && !path.contains("  "))
}

/// The text for an smbd that listens at `address`, and keeps its own files in `state`.
pub fn text(socket: &Path, address: SocketAddr, state: &Path, share: &Path) -> String {
    let [socket, state, share] = [socket, state, share].map(Path::display);
    let (ip, port) = (address.ip(), address.port());
    format!(
        "\
# `ctdb samba up` writes this file if it is missing, and keeps your changes.
[global]
    clustering = yes
    ctdbd socket = {socket}
    # All nodes are one server, so they have one name.
    netbios name = CLUSTER
    server role = standalone server
    # `net conf addshare` on any node adds a share to all.
    registry shares = yes

    # The rest lets several nodes run on one machine, beside any other Samba.
    interfaces = {ip}/8
    bind interfaces only = yes
    smb ports = {port}
    disable netbios = yes
    multicast dns register = no
    load printers = no
    disable spoolss = yes
    printcap name = /dev/null
    usershare max shares = 0
    private dir = {state}
    lock directory = {state}
    state directory = {state}
    cache directory = {state}
    pid directory = {state}
    ncalrpc dir = {state}/rpc
    winbindd socket directory = {state}/winbindd
    log file = {state}/log
    # These would let the nodes reach each other through the kernel, as real ones cannot.
    posix locking = no
    kernel change notify = no

[{SHARE}]
    path = {share}
    read only = no
"
    )
}
