//! Watches the processes behind the clients, to learn when they die.
//!
//! A socket is no proof of life or death. A forked child may keep it open after its client has
//! died, and a process that has closed it may still be inside the LTDB. Only a pidfd tells.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;

use ctdb_platform::sys::PidFd;
use ctdb_protocol::{ClientId, FastMap, FastSet};
use slab::Slab;

use crate::poller::{Source, Watcher};

/// The most closed connections remembered of one process. If the process dies inside the LTDB as an
/// older client, that client is expelled after a timeout, like one that has stopped there.
const MAX_CLOSED: usize = 256;

/// Watches each process for as long as any of its clients matters, through one descriptor.
#[derive(Default)]
pub struct Processes {
    table: Slab<Process>,
    by_pid: FastMap<u32, usize>,
}

struct Process {
    pid: u32,
    pidfd: PidFd,
    open: FastSet<ClientId>,
    /// The clients that have disconnected and had a client slot, oldest first.
    closed: VecDeque<ClientId>,
}

impl Processes {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Ties `client` to the process that connected `socket`, and returns that process's index.
    pub fn watch(
        &mut self,
        client: ClientId,
        socket: &OwnedFd,
        watcher: &Watcher,
    ) -> io::Result<usize> {
        self.watch_by(client, || PidFd::of_peer(socket, client.pid()), watcher)
    }

    /// Like [`Self::watch`]. If the process is not watched yet, `open` gives its pidfd.
    pub fn watch_by(
        &mut self,
        client: ClientId,
        open: impl FnOnce() -> nix::Result<PidFd>,
        watcher: &Watcher,
    ) -> io::Result<usize> {
        // Outside our pid namespace every process has pid 0, and a pid whose process has ended may
        // be another's by now.
        let pid = client.pid();
        let known = self.by_pid.get(&pid).copied();
        let index = match known.filter(|&index| pid != 0 && !self.table[index].pidfd.has_ended()) {
            Some(index) => index,
            None => {
                let pidfd = open()?;
                let entry = self.table.vacant_entry();
                let index = entry.key();
                watcher.watch(&pidfd, Source::Process(index))?;
                entry.insert(Process {
                    pid,
                    pidfd,
                    open: FastSet::default(),
                    closed: VecDeque::new(),
                });
                self.by_pid.insert(pid, index);
                index
            }
        };
        self.table[index].open.insert(client);
        Ok(index)
    }

    /// Records that a connection has closed. If the client has a client slot, it may still be
    /// inside the LTDB, so its process stays watched.
    pub fn close(&mut self, index: usize, client: ClientId, has_client_slot: bool) {
        let Some(process) = self.table.get_mut(index) else { return };
        if process.open.remove(&client) && has_client_slot {
            if process.closed.len() == MAX_CLOSED {
                process.closed.pop_front();
            }
            process.closed.push_back(client);
        }
        if process.open.is_empty() && process.closed.is_empty() {
            self.remove(index);
        }
    }

    /// Takes the clients of the process in `index`, if it has indeed ended.
    pub fn reap(&mut self, index: usize) -> Vec<ClientId> {
        if !self.table.get(index).is_some_and(|process| process.pidfd.has_ended()) {
            return Vec::new();
        }
        let Process { open, closed, .. } = self.remove(index);
        open.into_iter().chain(closed).collect()
    }

    fn remove(&mut self, index: usize) -> Process {
        let process = self.table.remove(index);
        if self.by_pid.get(&process.pid) == Some(&index) {
            self.by_pid.remove(&process.pid);
        }
        process
    }
}
