//! Finds Samba's programs, and names the package of one that is missing.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

/// The programs of the installed Samba.
pub(crate) struct Programs {
    pub(super) smbd: PathBuf,
    pub(super) pdbedit: PathBuf,
    pub(crate) has_smbclient: bool,
}

impl Programs {
    pub(crate) fn find() -> Result<Self> {
        let has_smbclient = find("smbclient").is_some();
        let packages = if has_smbclient { "samba" } else { "samba smbclient" };
        let [smbd, pdbedit] = ["smbd", "pdbedit"].map(|name| match find(name) {
            Some(path) => Ok(path),
            None => bail!("Samba's {name} is missing; on Debian, run `apt install {packages}`"),
        });
        let (smbd, pdbedit) = (smbd?, pdbedit?);
        let build = Command::new(&smbd).arg("--build-options").output();
        let build = build.with_context(|| format!("cannot run {smbd:?}"))?.stdout;
        ensure!(
            String::from_utf8_lossy(&build).lines().any(|line| line.trim() == "CLUSTER_SUPPORT"),
            "{smbd:?} was built without cluster support; install your distribution's package samba"
        );
        Ok(Self { smbd, pdbedit, has_smbclient })
    }
}

/// Searches the PATH, and then /usr/sbin, which only root usually has there.
fn find(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let dirs = env::split_paths(&path).filter(|dir| dir.is_absolute()).chain(["/usr/sbin".into()]);
    dirs.map(|dir| dir.join(name)).find(|program| program.is_file())
}
