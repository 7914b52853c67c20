//! The reads of one client that are put off, because memory for their answers is short.
//!
//! The client's other requests overtake them. Requests that are in flight together have no order.

use std::collections::VecDeque;

use bytes::Bytes;
use ctdb_protocol::data::DataRequest;
use ctdb_protocol::limits::MAX_IN_FLIGHT;
use ctdb_protocol::message::{Body, Message, Op, Session};
use ctdb_protocol::persistent::{PersistentRequest, Wire};

use super::limits::{MAX_DEFERRAL, Ticks};

#[derive(Default)]
pub struct Deferred {
    reads: VecDeque<Read>,
    size: usize,
}

struct Read {
    message: Message,
    size: usize,
    deadline: Ticks,
}

impl Deferred {
    /// Whether the answer to a message can be large.
    pub fn is_read(message: &Message) -> bool {
        match &message.body {
            Body::Request(it) => matches!(it.op, Op::Fetch { .. } | Op::FetchLocked { .. }),
            Body::Session(Session::Persistent(bytes)) => {
                matches!(
                    PersistentRequest::from_bytes(bytes.clone()),
                    Ok(PersistentRequest::Fetch { .. } | PersistentRequest::Export { .. })
                ) || matches!(
                    DataRequest::of(&message.body),
                    Some(
                        DataRequest::List { .. }
                            | DataRequest::Take { .. }
                            | DataRequest::Changes { .. }
                    )
                )
            }
            _ => false,
        }
    }

    /// The memory that the reads take up, in bytes.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn is_empty(&self) -> bool {
        self.reads.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.reads.len() == MAX_IN_FLIGHT
    }

    pub fn is_overdue(&self, now: Ticks) -> bool {
        self.reads.front().is_some_and(|read| now >= read.deadline)
    }

    pub fn push(&mut self, mut message: Message, size: usize, now: Ticks) {
        // A slice would keep all the packets that arrived with this one in memory.
        match &mut message.body {
            Body::Request(request) => request.key = Bytes::copy_from_slice(&request.key),
            Body::Session(Session::Persistent(bytes)) => *bytes = Bytes::copy_from_slice(bytes),
            _ => {}
        }
        let size = size + size_of::<Read>();
        self.size += size;
        self.reads.push_back(Read { message, size, deadline: now + MAX_DEFERRAL });
    }

    pub fn pop(&mut self) -> Option<Message> {
        self.remove(0)
    }

    /// Drops the read with this REQID, and says whether there was one.
    pub fn cancel(&mut self, reqid: u32) -> bool {
        let index = self.reads.iter().position(|read| read.message.reqid == reqid);
        index.and_then(|index| self.remove(index)).is_some()
    }

    fn remove(&mut self, index: usize) -> Option<Message> {
        let read = self.reads.remove(index)?;
        self.size -= read.size;
        if self.is_empty() {
            *self = Self::default();
        }
        Some(read.message)
    }
}
