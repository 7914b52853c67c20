//! Connecting, and what concerns a client as a whole.

use std::ffi::{OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use libctdb::{Builder, Client, Error, Result};

use crate::condition::PrivateData;
use crate::data::{c_string, give, ms, need};
use crate::error::{ctdb_status, free, status};

/// A client: a connection to the daemon on this node, and the owner of locks and pieces.
pub struct ctdb_context(pub Client);

/// What ctdb_init_with() can change.
#[repr(C)]
pub enum ctdb_setting_name {
    /// How long to poll for an answer before sleeping. The default is $CTDB_POLL_US, or else 150.
    CTDB_POLL_US = 1,
    /// 0 sends every operation to the daemon. The default is 1: use shared memory where possible.
    CTDB_BYPASS = 2,
    /// How long a call waits for a daemon that has gone to come back. The default is 10,000.
    CTDB_RECONNECT_TIMEOUT_MS = 3,
    /// How long past a call's own timeouts the daemon may stay silent. The default is 35,000.
    CTDB_SILENCE_TIMEOUT_MS = 4,
}

/// One setting, for ctdb_init_with().
#[repr(C)]
pub struct ctdb_setting {
    /// A ctdb_setting_name.
    name: u32,
    value: u32,
}

/// Claims a client's pieces again, after it has lost them.
pub type ctdb_recovery_fn = Option<unsafe extern "C" fn(private_data: *mut c_void)>;

/// Connects to the daemon at `socket`, or fails at once if none listens.
/// NULL means $CTDB_SOCKET, or else /run/ctdbd/ctdb.sock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_init(
    socket: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_context>>>>,
) -> ctdb_status {
    // SAFETY: C vouches for the string, and there are no settings to read.
    unsafe { ctdb_init_with(socket, std::ptr::null(), 0, out) }
}

/// Like ctdb_init(), with an array of `count` settings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_init_with(
    socket: *const c_char,
    settings: *const ctdb_setting,
    count: usize,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_context>>>>,
) -> ctdb_status {
    let connect = || {
        let mut builder = Client::builder();
        // SAFETY: C vouches for the string.
        if let Some(path) = unsafe { c_string(socket) } {
            builder = builder.socket(OsStr::from_bytes(path));
        }
        for index in 0..count {
            // SAFETY: C vouches for `count` settings. If it gave NULL, the first of them fails.
            let setting = unsafe { settings.wrapping_add(index).as_ref() };
            builder = apply(builder, need(setting, "settings")?)?;
        }
        Ok(Box::new(ctdb_context(builder.connect()?)))
    };
    status(|| give(out, connect))
}

/// Frees a context. The client disconnects, and so gives up its pieces, once its databases, queues
/// and locked records are freed as well.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_free(ctdb: Option<Box<ctdb_context>>) {
    free(ctdb);
}

/// Sets the function that claims this client's pieces again after it has lost them. NULL unsets it.
///
/// A client loses its locks and pieces when its daemon stops, or its node is excluded. The next
/// call that needs the daemon finds that out, reconnects, and runs `callback` before it goes on.
/// Other threads' calls wait meanwhile, so the callback must not need a mutex that is held around
/// a call. It may use the library, but for the queue that called it.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_set_recovery(
    ctdb: Option<&ctdb_context>,
    callback: ctdb_recovery_fn,
    private_data: *mut c_void,
) -> ctdb_status {
    let private_data = PrivateData::new(private_data);
    status(|| {
        need(ctdb, "ctdb")?.0.on_recovery(move |_| {
            if let Some(callback) = callback {
                // SAFETY: C vouches for its function, and for the pointer that goes with it.
                unsafe { callback(private_data.get()) };
            }
        });
        Ok(())
    })
}

/// Gives the number that marks this client's pieces. It changes with each loss, and in a child.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_client_id(
    ctdb: Option<&ctdb_context>,
    out: Option<&mut MaybeUninit<u64>>,
) -> ctdb_status {
    status(|| {
        need(out, "out")?.write(need(ctdb, "ctdb")?.0.id()?);
        Ok(())
    })
}

/// How often the client has found its connection gone, and with it its locks and pieces.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_losses(ctdb: Option<&ctdb_context>) -> u64 {
    ctdb.map_or(0, |ctdb| ctdb.0.stats().losses)
}

/// How many operations the client has carried out in shared memory.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_bypass_count(ctdb: Option<&ctdb_context>) -> u64 {
    ctdb.map_or(0, |ctdb| ctdb.0.stats().bypass)
}

/// How many operations the client has sent to the daemon.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_socket_count(ctdb: Option<&ctdb_context>) -> u64 {
    ctdb.map_or(0, |ctdb| ctdb.0.stats().socket)
}

fn apply(builder: Builder, &ctdb_setting { name, value }: &ctdb_setting) -> Result<Builder> {
    use ctdb_setting_name::*;
    let is = |known: ctdb_setting_name| known as u32 == name;
    Ok(match () {
        () if is(CTDB_POLL_US) => builder.poll(Duration::from_micros(value.into())),
        () if is(CTDB_BYPASS) => builder.bypass(value != 0),
        () if is(CTDB_RECONNECT_TIMEOUT_MS) => builder.reconnect_timeout(ms(value)),
        () if is(CTDB_SILENCE_TIMEOUT_MS) => builder.silence_timeout(ms(value)),
        () => return Err(Error::Invalid(format!("this version of libctdb has no setting {name}"))),
    })
}
