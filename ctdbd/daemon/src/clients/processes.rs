//! The processes behind the clients.
//!
//! A socket is no proof of life or death. A forked child may keep it open after its client has
//! died, and a process that has closed it may still be inside the LTDB. A pidfd is.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;

use ctdb_platform::sys::PidFd;
use ctdb_protocol::{ClientId, FastMap, FastSet};
use slab::Slab;

use crate::poller::{Source, Watcher};

/// The most closed connections remembered of one process. Should an older one die inside the LTDB,
/// it is expelled after a while, like one that has stopped there.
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
    /// Those that had a seat, oldest first.
    closed: VecDeque<ClientId>,
}

impl Processes {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Ties `client` to the process that connected `socket`, and returns that process's slot.
    pub fn watch(
        &mut self,
        client: ClientId,
        socket: &OwnedFd,
        watcher: &Watcher,
    ) -> io::Result<usize> {
        // Outside our pid namespace every process has pid 0, and a pid whose process has ended may
        // be another's by now.
        let pid = client.pid();
        let known = self.by_pid.get(&pid).copied();
        let slot = match known.filter(|&slot| pid != 0 && !self.table[slot].pidfd.has_ended()) {
            Some(slot) => slot,
            None => {
                let pidfd = PidFd::of_peer(socket, pid)?;
                let entry = self.table.vacant_entry();
                let slot = entry.key();
                watcher.watch(&pidfd, Source::Process(slot))?;
                entry.insert(Process {
                    pid,
                    pidfd,
                    open: FastSet::default(),
                    closed: VecDeque::new(),
                });
                self.by_pid.insert(pid, slot);
                slot
            }
        };
        self.table[slot].open.insert(client);
        Ok(slot)
    }

    /// Notes that a connection has closed. If it had a seat, its death still matters.
    pub fn close(&mut self, slot: usize, client: ClientId, seated: bool) {
        let Some(process) = self.table.get_mut(slot) else { return };
        if process.open.remove(&client) && seated {
            if process.closed.len() == MAX_CLOSED {
                process.closed.pop_front();
            }
            process.closed.push_back(client);
        }
        if process.open.is_empty() && process.closed.is_empty() {
            self.remove(slot);
        }
    }

    /// Takes the clients of the process in `slot`, if it has indeed ended.
    pub fn reap(&mut self, slot: usize) -> Vec<ClientId> {
        if !self.table.get(slot).is_some_and(|process| process.pidfd.has_ended()) {
            return Vec::new();
        }
        let Process { open, closed, .. } = self.remove(slot);
        open.into_iter().chain(closed).collect()
    }

    fn remove(&mut self, slot: usize) -> Process {
        let process = self.table.remove(slot);
        if self.by_pid.get(&process.pid) == Some(&slot) {
            self.by_pid.remove(&process.pid);
        }
        process
    }
}
