//! `ctdb samba up` and `down`: a local cluster with a stock smbd on each node.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use nix::unistd::geteuid;
use serde_json::json;

use crate::cluster::LocalCluster;
use crate::commands::cluster::{self, UpArgs};
use crate::commands::context::Context;
use crate::commands::exit::Exit;
use crate::smbd::{LocalSamba, Programs, SHARE};
use crate::words::quote_for_sh;

pub(super) fn up(context: &Context, args: &UpArgs) -> Result<Exit> {
    // What can be known in advance is checked before the first file is written.
    let programs = Programs::find()?;
    let why = "Samba runs clustered only as root; run this with sudo";
    ensure!(geteuid().is_root(), libctdb::Error::Denied(why.into()));
    LocalSamba::check_dir(&args.dir)?;
    let (cluster, nodes, generation) = args.start(true)?;
    let samba = LocalSamba::new(&cluster);
    let addresses = samba.up(&programs, &nodes)?;

    let quote = |path: &Path| quote_for_sh(&path.to_string_lossy());
    let serve = if nodes.len() == 1 { "node serves" } else { "nodes serve" };
    let mut text =
        format!("{} {serve} {} over SMB. Try, as root:", nodes.len(), quote(&samba.share()));
    for address in &addresses {
        let (ip, port, credentials) = (address.ip(), address.port(), quote(&samba.credentials()));
        write!(text, "\n  smbclient //{ip}/{SHARE} -p {port} -A {credentials}")?;
    }
    write!(text, "\n  smbstatus -s {}", quote(&samba.conf(nodes[0])))?;
    if !programs.has_smbclient {
        text.push_str("\nsmbclient is missing: install the package smbclient.");
    }
    let confs: Vec<_> = nodes.iter().map(|&node| samba.conf(node)).collect();
    let data = json!({
        "generation": generation,
        "nodes": nodes,
        "addresses": addresses,
        "smb_confs": confs,
        "share": SHARE,
        "path": samba.share(),
        "credentials": samba.credentials(),
    });
    cluster.detach();
    context.print(&data, text)
}

pub(super) fn down(context: &Context, dir: &Path) -> Result<Exit> {
    // The daemons stop even if an smbd does not, since that kills it.
    let stopped = LocalSamba::new(&LocalCluster::open(dir)?).down();
    cluster::down(context, dir).and_then(|exit| stopped.map(|()| exit))
}
