//! Runs one smbd for each node, with one share on a ramdisk and one account.

use std::fs::{self, Permissions};
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ctdb_tool::smbd::conf::{self, SHARE};
use tempfile::TempDir;

use super::client::Client;
use super::ntlm::Account;
use crate::process::{self, Server};
use crate::system::loopback;

pub const SERVER: &str = "/usr/sbin/smbd";
/// A user without privileges that every Debian has. smbd does less work for root than for others.
const USER: &str = "daemon";
const PORT: u16 = 4450;

pub struct Servers {
    servers: Vec<(Server, SocketAddr)>,
    account: Account,
    dir: TempDir,
}

impl Servers {
    /// Starts an smbd on each daemon's socket. With no sockets, there is one that is not clustered.
    pub fn start(sockets: &[PathBuf]) -> Result<Self> {
        ensure!(nix::unistd::geteuid().is_root(), "smbd needs root");
        let dir = TempDir::with_prefix_in("ctdb-bench-", "/dev/shm")?;
        fs::set_permissions(&dir, Permissions::from_mode(0o755))?;
        fs::create_dir(dir.path().join(SHARE))?;
        let (mut servers, mut account) = (Vec::new(), None);
        for (node, ip) in loopback().take(sockets.len().max(1)).enumerate() {
            let (address, state) = ((ip, PORT).into(), dir.path().join(node.to_string()));
            let socket = sockets.get(node);
            let mut text =
                conf::text(socket.unwrap_or(&state), address, &state, &dir.path().join(SHARE));
            text += if socket.is_none() { "[global]\nclustering = no\n" } else { "" };
            let path = state.join("smb.conf");
            fs::create_dir(&state).and_then(|()| fs::write(&path, text))?;
            if account.is_none() {
                account = Some(add_account(&path)?);
            }
            let mut smbd = Command::new(SERVER);
            smbd.args(["--foreground", "--no-process-group", "--configfile"]).arg(&path);
            let server = Server::start(&mut smbd, state.join("output"))?;
            server.wait_until(|_| TcpStream::connect(address).is_ok())?;
            servers.push((server, address));
        }
        Ok(Self { servers, account: account.expect("there is a first node"), dir })
    }

    /// The directory that is shared.
    pub fn share(&self) -> PathBuf {
        self.dir.path().join(SHARE)
    }

    /// Logs in at a node. The numbers wrap around.
    pub fn connect(&self, node: usize) -> Result<Client> {
        Client::connect(self.servers[node % self.servers.len()].1, SHARE, &self.account)
    }

    /// The CPU time of all smbd processes so far.
    pub fn cpu_time(&self) -> Duration {
        self.servers.iter().map(|(server, _)| process::cpu_time(server.pid())).sum()
    }
}

/// Gives the user a random password, in Samba's own files.
fn add_account(conf: &Path) -> Result<Account> {
    let pdbedit = |arguments: &[&str], input: &str| {
        let (reader, mut writer) = std::io::pipe()?;
        writer.write_all(input.as_bytes())?;
        let mut command = Command::new("pdbedit");
        command.arg("--configfile").arg(conf).args(["--user", USER]).args(arguments);
        let ran = command.stdin(reader).output().context("cannot run pdbedit")?;
        ensure!(ran.status.success(), "pdbedit: {}", String::from_utf8_lossy(&ran.stderr));
        Ok(String::from_utf8(ran.stdout)?)
    };
    let typed = format!("{:x}\n", fastrand::u128(..)).repeat(2);
    pdbedit(&["--create", "--password-from-stdin"], &typed)?;
    let listed = pdbedit(&["--list", "--smbpasswd-style"], "")?;
    let hash = hex::decode(listed.split(':').nth(3).context("pdbedit lists no hash")?)?;
    Ok(Account { user: USER.into(), hash })
}
