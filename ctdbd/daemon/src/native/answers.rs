//! Keeps one copy of each large answer, however many requests it answers.
//!
//! Answers are told apart by their bytes. So they are shared wherever they come from: this node's
//! records, another node, or the replica.

use std::cell::Cell;
use std::ptr;
use std::rc::{Rc, Weak};

use bytes::{Bytes, BytesMut};
use ctdb_protocol::message::{Body, Message, Reply, Session};
use ctdb_protocol::{DbId, Image, KeyHash};

use super::header;

/// An answer with less data than this is cheaper to copy than to share.
pub const LARGE: usize = 4 << 10;
/// How many answers can be found again. A newer one pushes an older one out of its slot.
const SLOTS: usize = 1024;
/// How many bytes at each end of an answer choose its slot.
const SAMPLE: usize = 128;

/// An encoded message, whose REQID is zero.
pub struct Answer {
    bytes: BytesMut,
    total: Rc<Cell<usize>>,
}

pub struct Answers {
    slots: Vec<Weak<Answer>>,
    /// The latest answer and what it was made from, so that its repeats need no encoding.
    latest: Option<(Message, Rc<Answer>)>,
    /// The size of all answers that exist.
    total: Rc<Cell<usize>>,
}

impl Answer {
    pub fn header(&self, reqid: u32) -> [u8; header::LEN] {
        let mut header = *self.bytes.first_chunk().expect("every message has a header");
        header[header::REQID].copy_from_slice(&reqid.to_be_bytes());
        header
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes[header::LEN..]
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.total.set(self.total.get() - self.bytes.len());
    }
}

impl Answers {
    pub fn new() -> Self {
        Self {
            slots: (0..SLOTS).map(|_| Weak::new()).collect(),
            latest: None,
            total: Rc::default(),
        }
    }

    /// The memory that large answers take up, in bytes.
    pub fn size(&self) -> usize {
        self.total.get()
    }

    /// The one copy of a large `message`, and whether no outbox has it yet.
    pub fn share(&mut self, message: &Message) -> (Rc<Answer>, bool) {
        let latest = self.latest.take().filter(|(latest, _)| is_repeat(latest, message));
        let (message, answer) = latest.unwrap_or_else(|| {
            let message = Message { reqid: 0, ..message.clone() };
            let answer = self.find_or_add(&message);
            (message, answer)
        });
        let is_new = Rc::strong_count(&answer) == 1;
        self.latest = Some((message, answer.clone()));
        (answer, is_new)
    }

    /// Frees what is kept only in case of a repeat.
    pub fn trim(&mut self) {
        self.latest = None;
    }

    fn find_or_add(&mut self, message: &Message) -> Rc<Answer> {
        let mut bytes = BytesMut::with_capacity(data_len(message) + SAMPLE);
        message.encode(&mut bytes);
        let start = KeyHash::of(message.db, &bytes[..SAMPLE]);
        let hash = KeyHash::of(DbId(start.0), &bytes[bytes.len() - SAMPLE..]);
        let slot = &mut self.slots[hash.0 as usize % SLOTS];
        slot.upgrade().filter(|known| known.bytes == bytes).unwrap_or_else(|| {
            self.total.set(self.total.get() + bytes.len());
            let answer = Rc::new(Answer { bytes, total: self.total.clone() });
            *slot = Rc::downgrade(&answer);
            answer
        })
    }
}

/// The size of the part of an answer that can be large.
#[inline]
pub fn data_len(message: &Message) -> usize {
    match &message.body {
        Body::Reply(Reply::Fetched { image, .. } | Reply::Locked(image)) => image.packed_len(),
        Body::Reply(Reply::Error(failure)) => failure.obstacle.len(),
        Body::Session(Session::AdminReply(bytes) | Session::Persistent(bytes)) => bytes.len(),
        _ => 0,
    }
}

/// Whether both messages carry the very same image. This reads none of the image's bytes.
fn is_repeat(old: &Message, new: &Message) -> bool {
    fn identity(message: &Message) -> Option<impl Eq> {
        let Body::Reply(Reply::Fetched { image, lent }) = &message.body else { return None };
        let Image { rsn, base, value, pieces } = image;
        let place = |bytes: &Bytes| (!bytes.is_empty()).then(|| ptr::from_ref(&bytes[..]));
        let header = (message.db, message.dest, message.src);
        Some((header, *lent, *rsn, *base, value.as_ref().map(place), place(pieces)))
    }
    identity(old).is_some_and(|old| Some(old) == identity(new))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fetched(reqid: u32, middle: u8) -> Message {
        let mut value = vec![7; LARGE];
        value[LARGE / 2] = middle;
        let image = Image { value: Some(value.into()), ..Image::default() };
        Message::local(DbId(1), reqid, Body::Reply(Reply::Fetched { image, lent: false }))
    }

    #[test]
    fn equal_answers_count_once_and_one_that_differs_in_a_byte_is_kept_apart() {
        let mut answers = Answers::new();
        let messages = [fetched(1, 0), fetched(2, 0), fetched(3, 1)];
        let shared = messages.each_ref().map(|message| answers.share(message));
        assert_eq!(shared.each_ref().map(|(_, is_new)| *is_new), [true, false, true]);
        for (message, (answer, _)) in messages.iter().zip(&shared) {
            let mut bytes = BytesMut::new();
            message.encode(&mut bytes);
            assert_eq!([&answer.header(message.reqid), answer.body()].concat(), bytes);
            assert_eq!(answers.size(), 2 * bytes.len());
        }
        drop(shared);
        answers.trim();
        assert_eq!(answers.size(), 0);
    }
}
