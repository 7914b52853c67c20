//! The daemon's *will*: what its watchdog does after its death, so that the other nodes need not
//! wait for its lease to run out.

use std::fs::File;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;
use std::{io, thread};

use ltdb::persistent::ControlFile;
use ltdb::shared::SharedStore;
use serde::{Deserialize, Serialize};

use super::order::Order;

/// The pause before each sending of the notices. The first lets a lock's holder wake up and hear
/// of its loss before a rival is granted the lock. If all are lost, the lease runs out as usual.
const PAUSES_MS: [u64; 4] = [50, 5, 10, 25];

pub struct Will {
    /// The files from which clients read the lease: the LTDB's, and the persistent databases'.
    pub leases: [File; 2],
    pub notices: Option<Notices>,
}

/// An incarnation's death notices, each with the address of the node that it is for.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Notices {
    /// The daemon's pid. The notices wait until that process has wholly ended.
    pub daemon: u32,
    pub from: IpAddr,
    pub datagrams: Vec<(SocketAddr, Vec<u8>)>,
}

impl Will {
    /// Sends all of the will as one order, so that no notice is paired with another incarnation's
    /// files.
    pub fn send(&self, socket: &OwnedFd) -> io::Result<()> {
        let files = self.leases.each_ref().map(File::as_fd);
        Order::Will.send_bytes(socket, &serde_json::to_vec(&self.notices)?, &files)
    }

    pub fn receive(bytes: &[u8], descriptors: Vec<OwnedFd>) -> Option<Self> {
        let leases = <[OwnedFd; 2]>::try_from(descriptors).ok()?.map(File::from);
        Some(Self { leases, notices: serde_json::from_slice(bytes).ok()? })
    }

    /// Stops the bypass. An operation that has read the lease by now has taken effect by now.
    pub fn end_leases(&self) -> io::Result<()> {
        let [temporary, persistent] = &self.leases;
        SharedStore::end_lease(temporary).map_err(io::Error::other)?;
        ControlFile::end_lease(persistent)
    }
}

impl Notices {
    pub fn send(&self) -> io::Result<()> {
        let socket = UdpSocket::bind((self.from, 0))?;
        for pause in PAUSES_MS {
            thread::sleep(Duration::from_millis(pause));
            // A node that cannot be reached must not keep the others from their notices.
            self.datagrams.iter().for_each(|(to, datagram)| _ = socket.send_to(datagram, to));
        }
        Ok(())
    }
}
