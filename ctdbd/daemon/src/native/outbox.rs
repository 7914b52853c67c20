//! Buffers the answers that one client's socket has not taken yet.
//!
//! Small answers and the headers of large ones are copied into one buffer. Large bodies are shared.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::rc::Rc;

use bytes::{Buf, BytesMut};
use ctdb_protocol::limits::MAX_PACKET;
use ctdb_protocol::message::Message;
use nix::errno::Errno;

use super::answers::Answer;
use super::transport::Transport;

/// A buffer up to this size is kept for the next answers.
const SMALL: usize = 1 << 10;
/// The most packets that one flush sends.
const MAX_PACKETS: usize = 8;

/// How far a flush got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flushed {
    All,
    /// The client has had its share of this turn, and more is left to send.
    Partly,
    /// The socket is full.
    Blocked,
}

#[derive(Default)]
pub struct Outbox {
    bytes: BytesMut,
    /// A buffer has grown large, and is freed once the outbox is empty.
    grown: bool,
    bodies: VecDeque<SharedBody>,
    /// How many of `bytes` go before the last of the `bodies`.
    interleaved: usize,
    /// How many bytes of the `bodies` are unsent.
    unsent: usize,
    /// The size of the `bodies` that no other outbox had before this one.
    charged: usize,
}

struct SharedBody {
    /// How many of the outbox's `bytes` go between the previous body and this one.
    gap: usize,
    answer: Rc<Answer>,
    sent: usize,
    charge: usize,
}

impl Outbox {
    /// The memory that small answers take up, in bytes.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// How many bytes the client has yet to be sent.
    pub fn backlog(&self) -> usize {
        self.bytes.len() + self.unsent
    }

    /// The memory that was allocated for this client, in bytes.
    pub fn charge(&self) -> usize {
        self.bytes.len() + self.charged
    }

    /// This client's part of the memory that answers take up, with each shared one split evenly.
    pub fn share(&self) -> usize {
        let part = |it: &SharedBody| it.answer.body().len() / Rc::strong_count(&it.answer);
        self.bytes.len() + self.bodies.iter().map(part).sum::<usize>()
    }

    pub fn large_answers(&self) -> usize {
        self.bodies.len()
    }

    pub fn push(&mut self, message: &Message) {
        message.encode(&mut self.bytes);
        self.grown |= self.bytes.len() > SMALL;
    }

    pub fn push_shared(&mut self, reqid: u32, answer: Rc<Answer>, is_new: bool) {
        self.bytes.extend_from_slice(&answer.header(reqid));
        let (gap, len) = (self.bytes.len() - self.interleaved, answer.body().len());
        let charge = if is_new { len } else { 0 };
        self.bodies.push_back(SharedBody { gap, answer, sent: 0, charge });
        self.interleaved += gap;
        self.unsent += len;
        self.charged += charge;
        self.grown = true;
    }

    pub fn flush(&mut self, socket: &mut Transport) -> nix::Result<Flushed> {
        for _ in 0..MAX_PACKETS {
            if self.backlog() == 0 {
                if self.grown {
                    *self = Self::default();
                }
                return Ok(Flushed::All);
            }
            let sent = if self.bodies.is_empty() {
                socket.send(&[IoSlice::new(&self.bytes[..self.bytes.len().min(MAX_PACKET)])])
            } else {
                socket.send(&self.next_packet())
            };
            match sent {
                Err(Errno::EAGAIN) => return Ok(Flushed::Blocked),
                sent => self.advance(sent?),
            }
        }
        Ok(Flushed::Partly)
    }

    fn next_packet(&self) -> Vec<IoSlice<'_>> {
        let (mut own, tail) = self.bytes.split_at(self.interleaved);
        let runs = self.bodies.iter().flat_map(|it| {
            let gap = own.split_off(..it.gap).expect("the gaps add up to `interleaved`");
            [gap, &it.answer.body()[it.sent..]]
        });
        let mut room = MAX_PACKET;
        let fitting = runs.chain([tail]).map_while(|run| {
            let run = (room > 0).then(|| &run[..run.len().min(room)])?;
            room -= run.len();
            Some(IoSlice::new(run))
        });
        fitting.collect()
    }

    fn advance(&mut self, mut sent: usize) {
        while let Some(body) = self.bodies.front_mut() {
            let own = sent.min(body.gap);
            let shared = (sent - own).min(body.answer.body().len() - body.sent);
            self.bytes.advance(own);
            (body.gap, self.interleaved) = (body.gap - own, self.interleaved - own);
            (body.sent, self.unsent) = (body.sent + shared, self.unsent - shared);
            sent -= own + shared;
            if body.sent < body.answer.body().len() {
                return;
            }
            self.charged -= body.charge;
            self.bodies.pop_front();
        }
        self.bytes.advance(sent);
    }
}
