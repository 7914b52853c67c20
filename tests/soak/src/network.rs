//! A network namespace for each node, joined by veth pairs to one that routes and drops packets.
//!
//! The namespaces have no names and no way out, and the kernel removes them with their processes.

use std::fs::{self, File};
use std::io::Write;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::{self, Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{getegid, geteuid};

use crate::common::NODES;

pub struct Network {
    router: File,
    hosts: Vec<File>,
}

impl Network {
    /// Moves this process, which must have no other thread yet, into the router's namespace.
    pub fn create() -> Result<Self> {
        if !geteuid().is_root() {
            become_root().context("cannot make a user namespace; run this as root")?;
        }
        let hosts = (0..NODES).map(|_| enter_new_namespace()).collect::<Result<_>>()?;
        let network = Self { hosts, router: enter_new_namespace()? };
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").context("cannot turn routing on")?;
        (0..NODES).try_for_each(|node| network.connect_host(node))?;
        network.heal()?;
        Ok(network)
    }

    pub fn address(node: usize) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, 4 * node as u8 + 2)
    }

    /// Runs `work` so that the processes that it starts are on a node's host.
    pub fn on_host<T>(&self, node: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
        setns(&self.hosts[node], CloneFlags::CLONE_NEWNET)?;
        let result = work();
        setns(&self.router, CloneFlags::CLONE_NEWNET)?;
        result
    }

    /// Drops this share of all packets.
    pub fn lose(&self, percent: u8) -> Result<()> {
        nft(&format!("add rule ip soak faults numgen random mod 100 < {percent} drop"))
    }

    /// Drops every packet from one of the first nodes to one of the second.
    pub fn cut(&self, from: &[usize], to: &[usize]) -> Result<()> {
        let [from, to] = [from, to].map(|nodes| {
            nodes.iter().map(|&node| Self::address(node).to_string()).collect::<Vec<_>>().join(",")
        });
        nft(&format!("add rule ip soak faults ip saddr {{ {from} }} ip daddr {{ {to} }} drop"))
    }

    pub fn heal(&self) -> Result<()> {
        nft("add table ip soak
             add chain ip soak faults { type filter hook forward priority 0; }
             flush chain ip soak faults")
    }

    fn connect_host(&self, node: usize) -> Result<()> {
        let host = format!("/proc/{}/fd/{}", process::id(), self.hosts[node].as_raw_fd());
        let address = Self::address(node);
        let gateway = Ipv4Addr::from_bits(address.to_bits() - 1);
        ip(&format!(
            "link set lo up
             link add node{node} mtu 1500 type veth peer name eth0 mtu 1500 netns {host}
             address add {gateway}/30 dev node{node}
             link set node{node} up"
        ))?;
        self.on_host(node, || {
            ip(&format!(
                "address add {address}/30 dev eth0
                 link set eth0 up
                 route add default via {gateway}"
            ))
        })
    }
}

fn become_root() -> Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/setgroups", "deny")?;
    Ok(fs::write("/proc/self/gid_map", format!("0 {group} 1"))?)
}

fn enter_new_namespace() -> Result<File> {
    unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
    Ok(File::open("/proc/thread-self/ns/net")?)
}

fn ip(script: &str) -> Result<()> {
    feed("ip", "-batch", script)
}

fn nft(script: &str) -> Result<()> {
    feed("nft", "--file", script)
}

fn feed(program: &str, option: &str, script: &str) -> Result<()> {
    let child = Command::new(program).args([option, "-"]).stdin(Stdio::piped()).spawn();
    let mut child = child.with_context(|| {
        format!("cannot run {program}; install iproute2 and nftables, and have them on the PATH")
    })?;
    writeln!(child.stdin.take().expect("it is piped"), "{script}")?;
    ensure!(child.wait()?.success(), "{program} refused {script:?}");
    Ok(())
}
