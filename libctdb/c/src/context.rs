//! Connects a client, and exports its settings, recovery callback and counters.

use std::ffi::{OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use libctdb::{Builder, Client, Error, Result};

use crate::data::{PrivateData, c_string, ms, non_null, return_handle};
use crate::error::{ctdb_status, free, status};

/// A client: a connection to the daemon on this node, and the owner of locks and pieces.
pub struct ctdb_context(pub Client);

/// The settings that ctdb_init_with() can change.
#[repr(C)]
pub enum ctdb_setting_name {
    /// For how many microseconds a thread polls for an answer before it sleeps.
    /// The default is $CTDB_POLL_US, or else 150.
    CTDB_POLL_US = 1,
    /// 0 sends every operation to the daemon. The default is 1: use shared memory where possible.
    CTDB_BYPASS = 2,
    /// How long a call waits for a daemon that has gone to come back. The default is 10,000.
    CTDB_RECONNECT_TIMEOUT_MS = 3,
    /// How long past a call's own timeouts the daemon may stay silent, before the client drops the
    /// connection and so loses its locks and pieces. The default is 35,000.
    CTDB_SILENCE_TIMEOUT_MS = 4,
}

/// One setting, for ctdb_init_with().
#[repr(C)]
pub struct ctdb_setting {
    /// A ctdb_setting_name.
    name: u32,
    value: u32,
}

/// A recovery callback, which can append a client's pieces again after the client has lost them.
pub type ctdb_recovery_fn = Option<unsafe extern "C" fn(private_data: *mut c_void)>;

/// Connects to the daemon at `socket`, or fails at once if none listens.
/// NULL means $CTDB_SOCKET, or else /run/ctdbd/ctdb.sock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_init(
    socket: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_context>>>>,
) -> ctdb_status {
    // SAFETY: C passes NULL or a valid string, and there are no settings to read.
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
        // SAFETY: C passes NULL or a valid string.
        if let Some(path) = unsafe { c_string(socket) } {
            builder = builder.socket(OsStr::from_bytes(path));
        }
        for index in 0..count {
            // SAFETY: C passes an array of `count` settings, or NULL, which fails at index 0.
            let setting = unsafe { settings.wrapping_add(index).as_ref() };
            builder = apply(builder, non_null(setting, "settings")?)?;
        }
        Ok(Box::new(ctdb_context(builder.connect()?)))
    };
    status(|| return_handle(out, connect))
}

/// Frees a context. The client disconnects, and so gives up its pieces, once its databases, queues
/// and locked records are freed as well.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_free(ctdb: Option<Box<ctdb_context>>) {
    free(ctdb);
}

/// Sets the recovery callback, which can append the client's pieces again. NULL unsets it.
///
/// A client loses its locks and pieces when its daemon stops, or its node is excluded. The next
/// call that needs the daemon finds that out, reconnects, and runs `callback` before it goes on.
/// Other threads' calls wait meanwhile, so the callback must not need a mutex that is held around
/// a call. The callback may use the library, except for a queue that it was called from.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_set_recovery(
    ctdb: Option<&ctdb_context>,
    callback: ctdb_recovery_fn,
    private_data: *mut c_void,
) -> ctdb_status {
    let private_data = PrivateData::new(private_data);
    status(|| {
        non_null(ctdb, "ctdb")?.0.on_recovery(move |_| {
            if let Some(callback) = callback {
                // SAFETY: C guarantees that its function can be called with its `private_data`.
                unsafe { callback(private_data.get()) };
            }
        });
        Ok(())
    })
}

/// Sets `*out` to the number that identifies this client in its pieces. The number changes with
/// each lost connection, and in the child of a fork.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_client_id(
    ctdb: Option<&ctdb_context>,
    out: Option<&mut MaybeUninit<u64>>,
) -> ctdb_status {
    status(|| {
        non_null(out, "out")?.write(non_null(ctdb, "ctdb")?.0.id()?);
        Ok(())
    })
}

/// How many times the client has lost its connection, and with that its locks and pieces.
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
