//! Where the answers to a datagram go.
//!
//! A path is under its sender's control. It may lead to another socket by the time of an answer, or
//! into a filesystem that hangs. So it is resolved once, from the kernel's cache, and the socket's
//! file is then kept open.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::{fs, io};

use nix::errno::Errno;
use nix::sys::socket::{UnixAddr, connect};
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, StatxFlags, openat2, statx};

use crate::datagram::Sender;

/// The filesystems that ask no server whether the daemon may send to a socket.
const LOCAL_FILESYSTEMS: &str = "tmpfs ramfs devtmpfs ext2 ext3 ext4 xfs btrfs f2fs zfs overlay";
/// A lookup in the cache also fails if anything is mounted meanwhile, so it gets several tries.
const LOOKUPS: usize = 3;

/// An address that can be sent to without waiting for a filesystem.
pub struct ReturnAddress {
    address: UnixAddr,
    /// The socket's file, if it has one. `address` then names this descriptor.
    _file: Option<OwnedFd>,
}

impl ReturnAddress {
    /// Fails unless `sender` has an abstract name, or a local socket file that its user owns.
    pub fn of(sender: Sender) -> io::Result<Self> {
        let address = sender.address.filter(|it| it.path().is_none_or(Path::is_absolute));
        let address = address.ok_or_else(|| {
            io::Error::other("bind its socket to an abstract name or an absolute path")
        })?;
        let Some(path) = address.path() else { return Ok(Self { address, _file: None }) };
        let file = open_socket(path, sender.uid).map_err(|why| {
            io::Error::other(format!("cannot answer at {path:?}: {why}; bind an abstract name"))
        })?;
        let address = UnixAddr::new(&*format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        Ok(Self { address, _file: Some(file) })
    }

    /// The address to send to, for as long as `self` lives.
    pub fn get(&self) -> &UnixAddr {
        &self.address
    }

    /// Whether a socket is still there. One that is connected to ours refuses with `EPERM`.
    pub fn is_bound(&self) -> bool {
        let Ok(probe) = UnixDatagram::unbound() else { return true };
        connect(probe.as_raw_fd(), &self.address) != Err(Errno::ECONNREFUSED)
    }
}

fn open_socket(path: &Path, owner: u32) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let resolve = ResolveFlags::CACHED | ResolveFlags::NO_MAGICLINKS;
    let mut lookups = (0..LOOKUPS).map(|_| openat2(CWD, path, flags, Mode::empty(), resolve));
    let file = match lookups.find(|found| !matches!(found, Err(rustix::io::Errno::AGAIN))) {
        None => return Err(io::Error::other("it is missing, or not on a local filesystem")),
        Some(Err(rustix::io::Errno::NOSYS | rustix::io::Errno::INVAL)) => {
            return Err(io::Error::other("a path needs Linux 5.12"));
        }
        Some(found) => found?,
    };
    let wanted = StatxFlags::TYPE | StatxFlags::UID | StatxFlags::MNT_ID;
    let status = statx(&file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted)?;
    let is_socket = FileType::from_raw_mode(status.stx_mode.into()) == FileType::Socket;
    if !is_socket || status.stx_uid != owner {
        return Err(io::Error::other(format!("it is not a socket of user {owner}")));
    }
    if !is_local(status.stx_mnt_id)? {
        return Err(io::Error::other("it is not on a local filesystem"));
    }
    Ok(file)
}

/// This reads the list of mounts, because `statfs` would wait for a network filesystem's server.
fn is_local(mount: u64) -> io::Result<bool> {
    let (mounts, start) = (fs::read("/proc/self/mountinfo")?, format!("{mount} "));
    let mounts = String::from_utf8_lossy(&mounts);
    let line = mounts.lines().find(|line| line.starts_with(&start));
    let kind = line.and_then(|line| line.split_once(" - ")?.1.split(' ').next());
    Ok(LOCAL_FILESYSTEMS.split(' ').any(|local| Some(local) == kind))
}
