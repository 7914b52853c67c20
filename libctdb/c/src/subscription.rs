//! Publishes messages, and subscribes to them.

use std::ffi::{c_char, c_int};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

use libctdb::{Delivery, Error, Result, Subscription};

use crate::context::ctdb_context;
use crate::data::{c_string, ctdb_data, ms, non_null, return_handle};
use crate::error::{ctdb_status, free, status};
use crate::queue::{borrow, ctdb_queue};

/// The messages of one topic. One thread at a time may use a subscription.
pub struct ctdb_subscription {
    subscription: Subscription,
    last: Vec<u8>,
}

/// A message, or a gap between messages.
#[repr(C)]
pub struct ctdb_delivery<'a> {
    /// 0 for a message. Otherwise this many were dropped here because the subscriber was 16 MiB
    /// behind, or with UINT64_MAX some may have been because the client had lost its daemon.
    missed: u64,
    /// The bytes last until the next call on the subscription.
    message: ctdb_data<'a>,
    /// Room for later fields. The library writes zeroes.
    reserved: [u64; 4],
}

/// # Safety
///
/// `topic` is NULL, or a valid string that outlives the result.
unsafe fn topic_name<'a>(topic: *const c_char) -> Result<&'a str> {
    // SAFETY: the caller passes NULL or a valid string.
    let topic = str::from_utf8(non_null(unsafe { c_string(topic) }, "topic")?);
    topic.map_err(|_| Error::Invalid("a topic must be UTF-8".into()))
}

/// Sends a message of at most 1 MiB to the subscribers of `topic` on all nodes. A topic is 1 to 255
/// bytes of UTF-8. One client's messages arrive in order, and none is lost between live nodes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_publish(
    ctdb: Option<&ctdb_context>,
    topic: *const c_char,
    message: ctdb_data<'_>,
) -> ctdb_status {
    // SAFETY: C passes NULL or a valid string.
    let topic = unsafe { topic_name(topic) };
    status(|| non_null(ctdb, "ctdb")?.0.publish(topic?, message.get("message")?))
}

/// Starts a ctdb_publish(). Messages go out in the order of these calls.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_submit_publish(
    queue: Option<&ctdb_queue>,
    tag: u64,
    topic: *const c_char,
    message: ctdb_data<'_>,
) -> ctdb_status {
    // SAFETY: C passes NULL or a valid string.
    let topic = unsafe { topic_name(topic) };
    status(|| borrow(queue)?.publish(tag, topic?, message.get("message")?))
}

/// Subscribes to the messages that are published to `topic` after this returns. A client can have
/// 256 subscriptions and watchers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ctdb_subscribe(
    ctdb: Option<&ctdb_context>,
    topic: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<ctdb_subscription>>>>,
) -> ctdb_status {
    // SAFETY: C passes NULL or a valid string.
    let topic = unsafe { topic_name(topic) };
    let subscribe = || {
        let subscription = non_null(ctdb, "ctdb")?.0.subscribe(topic?)?;
        Ok(Box::new(ctdb_subscription { subscription, last: Vec::new() }))
    };
    status(|| return_handle(out, subscribe))
}

/// Writes the next delivery to `*out`, or fails with CTDB_ERR_TIMEOUT if none comes in
/// `timeout_ms`. No error ends the subscription: the next call tries again.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_subscription_next<'a>(
    subscription: Option<&'a mut ctdb_subscription>,
    timeout_ms: u32,
    out: Option<&mut MaybeUninit<ctdb_delivery<'a>>>,
) -> ctdb_status {
    status(|| {
        let (handle, out) = (non_null(subscription, "subscription")?, non_null(out, "out")?);
        let (missed, message) = match handle.subscription.wait(ms(timeout_ms))? {
            Some(Delivery::Message { message, .. }) => (0, message),
            Some(Delivery::Missed(Some(count))) => (count, Vec::new()),
            Some(_) => (u64::MAX, Vec::new()),
            None => return Err(Error::Timeout("no message has come".into())),
        };
        handle.last = message;
        out.write(ctdb_delivery {
            missed,
            message: ctdb_data::new(&handle.last),
            reserved: [0; 4],
        });
        Ok(())
    })
}

/// Returns the descriptor to watch for reading, or -1 for NULL. Before sleeping on it, call
/// ctdb_subscription_next() until that times out.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_subscription_fd(subscription: Option<&ctdb_subscription>) -> c_int {
    subscription.map_or(-1, |handle| handle.subscription.as_raw_fd())
}

/// Unsubscribes, and frees the subscription.
#[unsafe(no_mangle)]
pub extern "C" fn ctdb_unsubscribe(subscription: Option<Box<ctdb_subscription>>) {
    free(subscription);
}
