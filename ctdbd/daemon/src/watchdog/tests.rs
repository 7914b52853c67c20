//! Tests of the watchdog, over real processes. The tests play the daemon, and set the lease.

use std::net::UdpSocket;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use ctdb_platform::sys::{PidFd, kill_with_parent};
use ctdb_protocol::{ClientId, NodeId, Time};
use ltdb::persistent::ControlFile;
use ltdb::shared::{Bypass, Geometry, SharedStore, now};
use ltdb::{Store, View};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::socket::{Shutdown, shutdown};

use super::{Notices, Watchdog, run_watchdog};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
#[ignore = "the other tests run this as their watchdog process"]
fn act_as_the_watchdog() {
    run_watchdog();
}

#[test]
#[ignore = "the other tests run this as a process to fence"]
fn act_as_a_client() {
    if let Some(path) = env::var_os("FENCED_SOCKET") {
        let _socket = UnixStream::connect(path).unwrap();
        thread::sleep(HOUR);
    }
}

/// A process that has connected to a socket, and then sleeps.
struct Client {
    process: Child,
    socket: OwnedFd,
}

impl Client {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(dir.path().join("socket")).unwrap();
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--ignored", "--exact", "watchdog::tests::act_as_a_client"]);
        command.env("FENCED_SOCKET", dir.path().join("socket")).stdout(Stdio::null());
        let process = kill_with_parent(&mut command).spawn().unwrap();
        Self { process, socket: listener.accept().unwrap().0.into() }
    }

    fn fenced_by(watchdog: &mut Watchdog) -> Self {
        let client = Self::new();
        watchdog.add(client.id(0), &client.socket).unwrap();
        client
    }

    fn id(&self, serial: u32) -> ClientId {
        ClientId::new(NodeId::default(), self.process.id(), serial)
    }

    fn is_stopped(&self) -> bool {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.process.id())).unwrap();
        stat.contains(") T ")
    }

    fn was_killed(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some_and(|status| status.signal() == Some(9))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

fn start(lease: Duration) -> Watchdog {
    let watchdog = Watchdog::start(true).unwrap();
    watchdog.set_lease(now() + lease);
    watchdog
}

#[track_caller]
fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        thread::sleep(Duration::from_millis(2));
    }
}

/// Waits until the watchdog has acted on everything so far.
fn settle(watchdog: &Watchdog) {
    let rounds = watchdog.page.rounds();
    wait_until(|| watchdog.page.rounds() >= rounds + 2);
}

fn signal_watchdog(watchdog: &Watchdog, signal: Signal) {
    PidFd::open(watchdog.child.pid()).unwrap().signal(signal).unwrap();
}

#[test]
fn processes_stop_when_the_lease_runs_out_and_go_on_when_it_is_renewed() {
    let mut watchdog = start(Duration::from_millis(600));
    let early = Client::fenced_by(&mut watchdog);
    wait_until(|| early.is_stopped());
    let late = Client::fenced_by(&mut watchdog);
    wait_until(|| late.is_stopped());

    watchdog.set_lease(now() + HOUR);
    wait_until(|| !early.is_stopped() && !late.is_stopped());
    watchdog.set_lease(Time::ZERO);
    settle(&watchdog);
    assert!(!early.is_stopped(), "an earlier lease stays good");
}

#[test]
fn the_processes_stop_while_some_of_the_lease_is_left() {
    let mut watchdog = start(Duration::ZERO);
    let client = Client::fenced_by(&mut watchdog);
    wait_until(|| client.is_stopped());
    let rounds = watchdog.page.rounds();
    wait_until(|| {
        watchdog.set_lease(now() + Duration::from_millis(200));
        assert!(client.is_stopped());
        watchdog.page.rounds() > rounds + 20
    });
}

#[test]
fn a_process_that_is_removed_without_a_lease_stays_stopped_until_there_is_one() {
    let mut watchdog = start(Duration::ZERO);
    let mut client = Client::fenced_by(&mut watchdog);
    wait_until(|| client.is_stopped());
    watchdog.remove(client.id(0));
    watchdog.tick(now());
    settle(&watchdog);
    assert!(client.is_stopped());

    watchdog.set_lease(now() + HOUR);
    watchdog.tick(now());
    wait_until(|| !client.is_stopped());
    let mut fenced = Client::fenced_by(&mut watchdog);
    drop(watchdog);
    wait_until(|| fenced.was_killed());
    assert!(!client.was_killed());
}

#[test]
fn the_daemon_kills_one_process_or_all_and_then_has_no_lease() {
    let mut watchdog = start(HOUR);
    let [mut one, mut other] = [(); 2].map(|()| Client::fenced_by(&mut watchdog));
    watchdog.kill(one.id(0));
    wait_until(|| one.was_killed());
    assert!(!other.was_killed());
    watchdog.kill_all();
    wait_until(|| other.was_killed());
    let next = Client::fenced_by(&mut watchdog);
    wait_until(|| next.is_stopped());
}

#[test]
fn the_watchdog_kills_the_processes_when_the_daemon_is_gone() {
    let mut watchdog = start(HOUR);
    let [mut kept, mut removed] = [(); 2].map(|()| Client::fenced_by(&mut watchdog));
    // Orders that are still unread when the daemon goes count too.
    signal_watchdog(&watchdog, Signal::SIGSTOP);
    let mut added = Client::fenced_by(&mut watchdog);
    watchdog.remove(removed.id(0));
    shutdown(watchdog.child.socket.as_raw_fd(), Shutdown::Both).unwrap();
    signal_watchdog(&watchdog, Signal::SIGCONT);

    wait_until(|| kept.was_killed() && added.was_killed());
    assert!(watchdog.child.reap(Duration::from_secs(30)).unwrap().ends_with("status: 0"));
    assert!(!removed.was_killed());
}

#[test]
fn the_notices_go_out_once_nothing_relies_on_the_lease() {
    let (dir, peer) = (tempfile::tempdir().unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let geometry = Geometry { shards: 1, shard_bytes: 1 << 20 };
    let mut store = SharedStore::create(&dir.path().join("ltdb"), geometry, None).unwrap();
    let control = ControlFile::create(&dir.path().join("control"), None).unwrap();
    let slot = store.assign_client_slot(ClientId(1)).unwrap();
    let bypass = Bypass::open(&dir.path().join("ltdb"), slot, ClientId(1)).unwrap();
    store.show(View { lease: now() + HOUR, ..View::default() });
    control.set_lease(now() + HOUR);

    let mut watchdog = start(HOUR);
    let (mut fenced, told) = (Client::fenced_by(&mut watchdog), Client::new());
    let to = peer.local_addr().unwrap();
    watchdog.begin_incarnation([store.open_lease().unwrap(), control.open_lease().unwrap()]);
    // This process stands for the daemon, and has ended by the next line.
    let daemon = Client::new().process.id();
    watchdog.set_notices(Notices { daemon, from: to.ip(), datagrams: vec![(to, b"dead".into())] });
    watchdog.promise(Some(told.process.id()), now() + HOUR);
    assert!(watchdog.replace("is tested"));
    shutdown(watchdog.child.socket.as_raw_fd(), Shutdown::Both).unwrap();

    wait_until(|| fenced.was_killed() && control.readable_until() == Time::ZERO);
    assert_eq!(bypass.view().lease, Time::ZERO);
    peer.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    assert!(peer.recv(&mut [0; 8]).is_err(), "a process that was told the lease still runs");
    drop(told);
    wait_until(|| peer.recv(&mut [0; 8]).is_ok_and(|len| len == 4));
}

#[test]
fn no_notice_goes_out_while_the_daemon_may_have_connections_open() {
    let (dir, peer) = (tempfile::tempdir().unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let geometry = Geometry { shards: 1, shard_bytes: 1 << 20 };
    let store = SharedStore::create(&dir.path().join("ltdb"), geometry, None).unwrap();
    let control = ControlFile::create(&dir.path().join("control"), None).unwrap();

    let (mut watchdog, to) = (start(HOUR), peer.local_addr().unwrap());
    watchdog.begin_incarnation([store.open_lease().unwrap(), control.open_lease().unwrap()]);
    let daemon = std::process::id();
    watchdog.set_notices(Notices { daemon, from: to.ip(), datagrams: vec![(to, b"dead".into())] });
    shutdown(watchdog.child.socket.as_raw_fd(), Shutdown::Both).unwrap();

    wait_until(|| watchdog.child.reap(Duration::ZERO).is_some());
    peer.set_nonblocking(true).unwrap();
    assert!(peer.recv(&mut [0; 8]).is_err());
}

#[test]
fn a_watchdog_that_dies_or_sticks_is_replaced_by_one_that_knows_all_processes() {
    for fault in [Signal::SIGKILL, Signal::SIGSTOP] {
        let mut watchdog = start(Duration::ZERO);
        let (client, first) = (Client::fenced_by(&mut watchdog), watchdog.child.pid());
        wait_until(|| client.is_stopped());
        signal_watchdog(&watchdog, fault);
        wait_until(|| {
            watchdog.tick(now());
            watchdog.child.pid() != first
        });
        assert!(watchdog.trouble().unwrap().contains("another one starts"));
        watchdog.set_lease(now() + HOUR);
        wait_until(|| !client.is_stopped());
        wait_until(|| {
            watchdog.tick(now());
            watchdog.trouble().is_none() && watchdog.replaced.is_empty()
        });
    }
}

#[test]
fn thousands_are_added_without_waiting_for_a_watchdog_that_reads_nothing() {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let mut watchdog = start(HOUR);
    let (crowd, first) = (Client::new(), watchdog.child.pid());
    let one = Client::fenced_by(&mut watchdog);
    signal_watchdog(&watchdog, Signal::SIGSTOP);
    for serial in 0..(most / 2).min(10_000) as u32 {
        watchdog.add(crowd.id(serial), &crowd.socket).unwrap();
    }
    assert_ne!(watchdog.child.pid(), first);
    assert!(watchdog.replace("is tested"));
    settle(&watchdog);
    let held = fs::read_dir(format!("/proc/{}/fd", watchdog.child.pid())).unwrap().count();
    assert!(held > watchdog.fenced.len());

    watchdog.page.forget_lease();
    wait_until(|| crowd.is_stopped() && one.is_stopped());
}
