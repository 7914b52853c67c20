//! The Unix sockets at which the daemon accepts its clients.

use std::fs::{self, Permissions};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::Gid;

use super::dirs::create_parent;
use crate::datagram::Datagram;

/// A socket's type, and the setting that holds its path.
#[derive(Clone, Copy)]
struct Kind(SockType, &'static str);

const NATIVE: Kind = Kind(SockType::SeqPacket, "socket");
const DATAGRAM: Kind = Kind(SockType::Datagram, "socket");
const SAMBA: Kind = Kind(SockType::Stream, "samba_socket");

/// A listening socket, whose file is removed when this is dropped.
pub struct Listener {
    socket: mio::net::UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Listens for `SOCK_SEQPACKET` at `path`. Only this user and the members of `group` can
    /// connect.
    pub fn bind(path: &Path, group: Option<Gid>) -> Result<Self> {
        Self::listen(NATIVE, path, group)
    }

    /// Binds the `SOCK_DGRAM` socket that goes beside the one of [`Self::bind`] at `path`.
    pub fn bind_datagram(path: &Path, group: Option<Gid>) -> Result<Self> {
        Self::listen(DATAGRAM, &datagram_path(path), group)
    }

    /// Listens for `SOCK_STREAM`, which Samba uses, at `path`. Only this user can connect.
    pub fn bind_stream(path: &Path) -> Result<Self> {
        Self::listen(SAMBA, path, None)
    }

    fn listen(kind @ Kind(_, setting): Kind, path: &Path, group: Option<Gid>) -> Result<Self> {
        let failed = || format!("cannot listen at {path:?} (set by `{setting}`)");
        let address = socket_address(path).with_context(failed)?;
        create_parent(path).with_context(failed)?;
        Self::remove_if_stale(kind, path)?;
        let socket = new_socket(kind).with_context(failed)?;
        // The file takes this mode, so the socket is never open to others.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR).with_context(failed)?;
        let is_datagram = kind.0 == SockType::Datagram;
        if is_datagram {
            Datagram::ask_for_senders(&socket).with_context(failed)?;
        }
        socket::bind(socket.as_raw_fd(), &address).with_context(failed)?;
        let listener = Self { socket: socket.into(), path: path.to_owned() };

        if let Some(group) = group {
            std::os::unix::fs::lchown(path, None, Some(group.as_raw())).with_context(|| {
                format!("cannot give {path:?} to `group`, which the daemon's user must be in")
            })?;
        }
        let mode = if group.is_some() { 0o660 } else { 0o600 };
        fs::set_permissions(path, Permissions::from_mode(mode)).with_context(failed)?;
        if !is_datagram {
            socket::listen(&listener, Backlog::MAXALLOWABLE).with_context(failed)?;
        }
        Ok(listener)
    }

    /// Removes the socket at `path` if nobody listens there, and fails if anything else is there.
    /// A stale datagram socket beside it goes too.
    pub fn remove_stale(path: &Path) -> Result<()> {
        Self::remove_if_stale(DATAGRAM, &datagram_path(path)).ok();
        Self::remove_if_stale(NATIVE, path)
    }

    /// Like [`Self::remove_stale`], for a socket of [`Self::bind_stream`].
    pub fn remove_stale_stream(path: &Path) -> Result<()> {
        Self::remove_if_stale(SAMBA, path)
    }

    fn remove_if_stale(kind @ Kind(_, setting): Kind, path: &Path) -> Result<()> {
        let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
        ensure!(
            found.file_type().is_socket(),
            "{path:?} is not a socket, so it is left alone; correct `{setting}`"
        );
        let failed = || format!("cannot replace the socket {path:?}");
        let probe = new_socket(kind).with_context(failed)?;
        match socket::connect(probe.as_raw_fd(), &socket_address(path)?) {
            Err(Errno::ECONNREFUSED) => fs::remove_file(path).with_context(failed),
            Ok(()) | Err(Errno::EAGAIN | Errno::EPROTOTYPE) => {
                bail!("another program listens at {path:?}; stop it, or choose another `{setting}`")
            }
            Err(errno) => Err(errno).with_context(failed),
        }
    }

    /// Accepts a connection. Neither this call nor the new socket blocks.
    pub fn accept(&self) -> std::io::Result<OwnedFd> {
        Ok(self.socket.accept()?.0.into())
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

/// The address of the Unix socket at `path`. Fails if the path is too long for one.
pub fn socket_address(path: &Path) -> Result<UnixAddr> {
    UnixAddr::new(path).map_err(|_| {
        anyhow!(
            "the socket's path {path:?} has {} bytes, and Linux allows 107; choose a shorter one",
            path.as_os_str().len()
        )
    })
}

/// `NAME.sock` gives `NAME.dgram`. Any other name is kept whole, so that no two give the same path.
fn datagram_path(socket: &Path) -> PathBuf {
    if socket.extension().is_some_and(|it| it == "sock") {
        return socket.with_extension("dgram");
    }
    let mut path = socket.as_os_str().to_owned();
    path.push(".dgram");
    path.into()
}

fn new_socket(Kind(socket_type, _): Kind) -> nix::Result<OwnedFd> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    socket::socket(AddressFamily::Unix, socket_type, flags, None)
}
