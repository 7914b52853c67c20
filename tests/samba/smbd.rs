//! Stock smbd and smbclient on real daemons, as `ctdb samba up` starts them.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use ctdb_tests::{DEADLINE, TestCluster, cannot_run, ctdb, eventually, program, run};
use ctdbd::cluster::{LocalCluster, Signal};
use ctdbd::config::Config;
use serde_json::Value;

fn has_samba() -> bool {
    let runs = |name| Command::new(name).arg("--version").output().is_ok();
    let has_samba = runs("smbstatus") && runs("smbclient") && nix::unistd::geteuid().is_root();
    if !has_samba {
        cannot_run("root, and the packages samba and smbclient");
    }
    has_samba
}

fn samba_up(dir: &Path) -> Command {
    let mut command = Command::new(program!("ctdb"));
    command.args(["--json", "samba", "up", "--daemon", program!("ctdbd")]).arg(dir);
    command
}

/// Three nodes, each with an smbd. The test starts the daemons, so that all end if it is killed.
struct SmbCluster {
    daemons: TestCluster,
    /// What `samba up` has printed.
    up: Value,
}

impl SmbCluster {
    fn start() -> Option<Self> {
        has_samba().then(|| {
            let mut daemons = TestCluster::create(3, program!("ctdbd"), |_| ());
            daemons.enable_samba().and_then(|()| daemons.up()).unwrap();
            Self { up: run(&mut samba_up(daemons.dir())).json(), daemons }
        })
    }

    fn path(&self, field: &str) -> PathBuf {
        self.up[field].as_str().unwrap().into()
    }

    fn address(&self, node: usize) -> SocketAddr {
        self.up["addresses"][node].as_str().unwrap().parse().unwrap()
    }

    fn smbclient(&self, node: usize) -> Command {
        let (address, mut command) = (self.address(node), Command::new("smbclient"));
        command.arg(format!("//{}/share", address.ip())).arg(format!("--port={}", address.port()));
        command.args(["--configfile=/dev/null", "-A"]).arg(self.path("credentials"));
        command.current_dir(self.daemons.dir());
        command
    }

    /// Runs smbclient's commands on a node, and returns what they print.
    fn ask(&self, node: usize, commands: &str) -> String {
        run(self.smbclient(node).args(["-c", commands])).out
    }

    /// The pid of the smbd that has `name` open, as `smbstatus` on a node shows it.
    fn opener(&self, node: usize, name: &str) -> Option<u32> {
        let conf = self.up["smb_confs"][node].as_str().unwrap();
        let status = run(Command::new("smbstatus").args(["--json", "--locks", "-s", conf])).json();
        let file = &status["open_files"][self.path("path").join(name).to_str().unwrap()];
        file["opens"].as_object()?.values().next()?["server_id"]["pid"].as_str()?.parse().ok()
    }

    /// Has a client of node 2 open a file, in a mode that forbids others to delete it. Returns once
    /// node 0 has refused that.
    fn hold(&self, name: &str) -> Holder {
        fs::write(self.path("path").join(name), "held").unwrap();
        let mut client = self.smbclient(2);
        let client =
            client.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let mut holder = Holder { client: client.unwrap(), smbd: 0 };
        holder.send(&format!("open {name}"));
        eventually(DEADLINE, || self.opener(1, name).inspect(|&pid| holder.smbd = pid).is_some());
        let answer = self.ask(0, &format!("del {name}"));
        assert!(answer.contains("NT_STATUS_SHARING_VIOLATION"), "{answer}");
        holder
    }

    /// Waits until node 0 lets a client delete the file.
    fn take_over(&self, name: &str) {
        eventually(DEADLINE, || {
            self.ask(0, &format!("del {name}"));
            !self.path("path").join(name).exists()
        });
    }
}

/// A client with an open file, and the smbd that serves it.
struct Holder {
    client: Child,
    smbd: u32,
}

impl Holder {
    fn send(&mut self, command: &str) {
        writeln!(self.client.stdin.as_mut().unwrap(), "{command}").unwrap();
    }

    /// The letter by which the kernel gives the state of its smbd, unless that has ended.
    fn smbd_state(&self) -> Option<char> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.smbd)).ok()?;
        stat.rsplit_once(") ")?.1.chars().next().filter(|state| !matches!(state, 'Z' | 'X'))
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.client.kill().and_then(|()| self.client.wait()).unwrap();
    }
}

#[test]
fn the_nodes_share_files_and_share_modes_until_samba_is_down() {
    let Some(smb) = SmbCluster::start() else { return };
    assert_eq!(smb.path("credentials").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!((0..3).all(|node| smb.address(node).ip().is_loopback()));

    fs::write(smb.daemons.dir().join("letter"), "written on node 0").unwrap();
    smb.ask(0, "put letter");
    assert!(smb.ask(1, "get letter -").contains("written on node 0"));

    smb.hold("report").send("close 1");
    smb.take_over("report");

    let holder = smb.hold("minutes");
    assert_eq!(run(&mut samba_up(smb.daemons.dir())).json()["addresses"], smb.up["addresses"]);
    assert!(holder.smbd_state().is_some(), "a second `up` leaves what runs alone");
    run(ctdb!("samba", "down", smb.daemons.dir())).ok();
    assert!(smb.daemons.running().is_empty());
    assert!((0..3).all(|node| TcpStream::connect(smb.address(node)).is_err()));
    eventually(DEADLINE, || holder.smbd_state().is_none());
}

#[test]
fn a_killed_daemons_smbd_is_gone_before_its_file_is_taken_over() {
    let Some(mut smb) = SmbCluster::start() else { return };
    let holder = smb.hold("report");
    // A stopped smbd cannot notice that its daemon is gone, so only the watchdog can end it.
    let pid = nix::unistd::Pid::from_raw(holder.smbd as i32);
    nix::sys::signal::kill(pid, Signal::SIGSTOP).unwrap();
    smb.daemons.kill(2).unwrap();
    smb.take_over("report");
    assert_eq!(holder.smbd_state(), None);

    smb.daemons.start(2).unwrap();
    run(&mut samba_up(smb.daemons.dir())).ok();
    smb.hold("minutes");
}

#[test]
fn a_stopped_daemons_smbd_is_frozen_before_the_takeover_and_killed_after_it() {
    let Some(smb) = SmbCluster::start() else { return };
    let mut holder = smb.hold("report");
    smb.daemons.signal(2, Signal::SIGSTOP).unwrap();
    smb.take_over("report");
    assert_eq!(holder.smbd_state(), Some('T'));

    // The frozen smbd would carry this out at once, if it ever ran again.
    holder.send("mkdir late");
    smb.daemons.signal(2, Signal::SIGCONT).unwrap();
    eventually(DEADLINE, || holder.smbd_state().is_none());
    assert!(!smb.path("path").join("late").exists());
}

#[test]
fn a_process_that_cannot_be_fenced_is_not_served() {
    if !has_samba() {
        return;
    }
    // The daemons run as a user who may not signal root's processes. That user may be unable to
    // reach the program, so it gets it as a descriptor.
    let dir = tempfile::tempdir().unwrap();
    let wrapper = dir.path().join("ctdbd");
    let script = format!(
        "#!/bin/sh\nexec setpriv --reuid=65534 --keep-groups /proc/self/fd/3 \"$@\" 3<'{}'\n",
        program!("ctdbd")
    );
    // A file that this process had open for writing could still be busy in a child of another test.
    let write = ["-c", "printf %s \"$1\" >\"$0\" && chmod +x \"$0\""];
    run(Command::new("sh").args(write).arg(&wrapper).arg(script)).ok();
    let ltdb_dir = |config: &mut Config| config.ltdb_dir = config.socket.with_file_name("");
    let mut daemons = TestCluster::create(1, wrapper.to_str().unwrap(), ltdb_dir);
    daemons.enable_samba().unwrap();
    run(Command::new("chown").args(["-R", "65534"]).arg(daemons.dir())).ok();
    std::os::unix::fs::chown(daemons.dir(), Some(0), None).unwrap();
    fs::set_permissions(daemons.dir(), fs::Permissions::from_mode(0o775)).unwrap();
    daemons.up().unwrap();

    run(&mut samba_up(daemons.dir())).fails(1, "pdbedit cannot add the account");
    daemons.wait_log(0, "give the daemon CAP_KILL");
}

#[test]
fn samba_up_names_a_missing_package_or_an_unfit_path_and_writes_nothing() {
    let parent = tempfile::tempdir().unwrap();
    let mut without_samba = samba_up(&parent.path().join("trial"));
    run(without_samba.env("PATH", parent.path())).fails(1, "`apt install samba smbclient`");
    if has_samba() {
        run(&mut samba_up(&parent.path().join("a\n[b]"))).fails(1, "choose a plainer one");
        run(&mut samba_up(&parent.path().join("x".repeat(80)))).fails(1, "choose a shorter one");
        fs::set_permissions(parent.path(), fs::Permissions::from_mode(0o777)).unwrap();
        run(&mut samba_up(parent.path())).fails(1, "another user can write");
    }
    assert_eq!(parent.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_samba_up_that_fails_stops_what_it_has_started() {
    if !has_samba() {
        return;
    }
    let daemons = TestCluster::create(2, program!("ctdbd"), |_| ());
    let map = ctdbd::storage::read_map(daemons.vnnmap()).unwrap().map;
    let hosts = Vec::from_iter(map.nodes.values().map(|address| address.host.as_str()));
    let _in_the_way = TcpListener::bind((hosts[1], 4451)).unwrap();

    run(&mut samba_up(daemons.dir())).fails(1, "node 1's smbd cannot listen");
    assert!(LocalCluster::open(daemons.dir()).unwrap().running().is_empty());
    assert!(TcpStream::connect((hosts[0], 4450)).is_err());
}
