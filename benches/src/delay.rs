//! A network namespace whose loopback traffic is delayed.
//!
//! Not every kernel has `netem`. So each packet is routed to a TUN device, from which a thread takes
//! it, and to which that thread gives it back when its time has come.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::libc;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{CloneFlags, unshare};

/// How long the relay sleeps with nothing to do, before it looks whether it is still needed.
const IDLE_SLEEP: Duration = Duration::from_millis(50);
/// What is sent from this namespace goes to the device, and what comes from there is delivered.
const ROUTING: [&str; 6] = [
    "link set lo up",
    "link set tun0 mtu 65000 txqueuelen 10000 up",
    "route add 127.0.0.0/8 dev tun0 table 10",
    "rule add preference 10 iif lo table 10",
    "rule add preference 20 table local",
    "rule delete preference 0",
];

/// Runs `work` in a namespace of its own, in which every IP packet takes `delay`. That needs root.
pub fn with_delay(delay: Duration, work: impl FnOnce() + Send) -> Result<()> {
    let is_over = AtomicBool::new(false);
    let inside = || {
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
        let device = open_device().context("cannot make a TUN device")?;
        for (setting, value) in [("route_localnet", "1"), ("accept_local", "1"), ("rp_filter", "0")]
        {
            fs::write(format!("/proc/sys/net/ipv4/conf/all/{setting}"), value)?;
        }
        for arguments in ROUTING {
            let status = Command::new("ip").args(arguments.split(' ')).status().context("ip")?;
            ensure!(status.success(), "`ip {arguments}` has {status}");
        }
        thread::scope(|scope| {
            let relay = scope.spawn(|| relay(device, delay, &is_over));
            let worked = scope.spawn(work).join();
            is_over.store(true, Ordering::Relaxed);
            worked.and(relay.join()).expect("neither thread panics")
        })
    };
    // A namespace belongs to one thread, and to what that thread starts.
    thread::scope(|scope| scope.spawn(inside).join().expect("the thread does not panic"))
}

#[expect(unsafe_code, reason = "nix has no wrapper for this request")]
fn open_device() -> Result<File> {
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    // SAFETY: zeroes are a valid request, which the kernel uses only during the call.
    let code = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as _;
        libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
    };
    Ok(nix::errno::Errno::result(code).map(|_| file)?)
}

fn relay(mut device: File, delay: Duration, is_over: &AtomicBool) -> Result<()> {
    // By default a timer may be 50 µs late.
    nix::sys::prctl::set_timerslack(1)?;
    let (mut held, mut buffer) = (VecDeque::<(Instant, Vec<u8>)>::new(), vec![0; 1 << 16]);
    while !is_over.load(Ordering::Relaxed) {
        while held.front().is_some_and(|(due, _)| *due <= Instant::now())
            && let Some((_, packet)) = held.pop_front()
        {
            device.write_all(&packet)?;
        }
        let sleep = held.front().map_or(IDLE_SLEEP, |(due, _)| *due - Instant::now());
        let mut readable = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
        if ppoll(&mut readable, Some(sleep.into()), None) == Ok(1) {
            let len = device.read(&mut buffer)?;
            held.push_back((Instant::now() + delay, buffer[..len].into()));
        }
    }
    Ok(())
}
