//! The node's lease, as a session knows it. Until that ends, no recovery takes the session's pieces.
//!
//! A session with the bypass reads the lease from shared memory. Any other asks its daemon.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Body, Message, Session};
use ctdb_protocol::{DbId, Time};

use crate::per_thread;
use crate::sync::lock;
use crate::sys::{Bypass, shared_clock};
use crate::transport::{Connection, Mailbox, Recipient};

/// A lock counts as in doubt from this long before the lease ends, so that its holder can stop.
pub const MARGIN: Duration = Duration::from_millis(300);
/// How often a holder that awaits a loss reads the lease. It reads as zero during a recovery, and
/// the reading before that must be recent enough to outlast a short one.
pub const READ_INTERVAL: Duration = Duration::from_millis(200);
/// An answer of this age is renewed, even if it leaves enough of the lease.
const ASK_INTERVAL: Duration = Duration::from_millis(100);
/// How long to wait for an answer, if the last one leaves too little. That comes out of the margin.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(20);
/// The most to wait in a session that has not asked lately, and so knows little of its lease.
const IDLE_TIMEOUT: Duration = Duration::from_millis(500);
const QUESTION: &[u8] = br#"{"command":"ask","question":"lease"}"#;

#[derive(Default)]
pub struct Lease {
    /// The latest end that the lease is known to have had.
    promised: AtomicU64,
    inquiry: Mutex<Inquiry>,
}

#[derive(Default)]
struct Inquiry {
    /// Takes the answers. Most sessions never ask, so it is made for the first question.
    mailbox: Option<Arc<Mailbox>>,
    asked_at: Time,
    /// Until when to wait for the answer, while there is none.
    answer_due: Option<Time>,
    /// The lease's end by the last answer.
    end: Time,
}

impl Lease {
    /// When the lease ends. That is zero while the node does not serve, as in any recovery.
    #[inline]
    pub fn end(&self, connection: &Connection, bypass: Option<&Bypass>) -> Time {
        let end = match bypass {
            _ if !connection.is_open() => Time::ZERO,
            Some(bypass) => bypass.lease(),
            None => lock(&self.inquiry).refresh(connection, self.promised()),
        };
        if end.0 > self.promised.load(Relaxed) {
            self.promised.fetch_max(end.0, Relaxed);
        }
        end
    }

    /// The latest time that [`Self::end`] has given. The other nodes keep that promise through a
    /// recovery, unless the daemon dies or leaves, which closes the connection first.
    pub fn promised(&self) -> Time {
        Time(self.promised.load(Relaxed))
    }

    /// For how long the daemon has left the last question unanswered.
    pub fn silence(&self) -> Duration {
        let inquiry = lock(&self.inquiry);
        inquiry.answer_due.map_or(Duration::ZERO, |_| shared_clock() - inquiry.asked_at)
    }
}

impl Inquiry {
    #[inline(never)]
    fn refresh(&mut self, connection: &Connection, promised: Time) -> Time {
        self.mailbox = self.mailbox.take().or_else(|| Mailbox::new().ok().map(Arc::new));
        let Some(mailbox) = self.mailbox.clone() else { return Time::ZERO };
        let mut has_asked = false;
        while connection.receive() {
            let mut answers = Vec::new();
            mailbox.take(&mut answers);
            answers.into_iter().for_each(|(_, answer)| self.take_answer(&answer));
            let now = shared_clock();
            let (is_enough, age) = (now + MARGIN < self.end, now - self.asked_at);
            if !has_asked && self.answer_due.is_none() && (!is_enough || age >= ASK_INTERVAL) {
                let body = Body::Session(Session::Admin(Bytes::from_static(QUESTION)));
                let question = Message::local(DbId(0), per_thread::ticket(), body);
                // A client that has all its requests in flight must still learn of its lease.
                let sent = connection.submit_release(question, Recipient::Queue(mailbox.clone()));
                let timeout = answer_timeout(age, promised - now);
                self.answer_due = sent.ok().map(|_| now + timeout);
                (self.asked_at, has_asked) = (now, true);
            }
            let (is_sent, wait) = (connection.flush(), self.answer_due.unwrap_or_default() - now);
            if is_enough || wait.is_zero() {
                return self.end;
            }
            connection.socket().wait(!is_sent, Some(mailbox.wakeup()), wait);
        }
        Time::ZERO
    }

    fn take_answer(&mut self, answer: &Body) {
        self.answer_due = None;
        if let Body::Session(Session::AdminReply(json)) = answer
            && let Some(left) = str::from_utf8(json).ok().and_then(|text| text.parse().ok())
        {
            let end = self.asked_at + Duration::from_millis(left);
            self.end = if left == 0 { Time::ZERO } else { end };
        }
    }
}

/// How long to wait for an answer, if the last question is `age` old and `left` remains of the lease
/// that was promised. A holder that relies on that promise must hear of its end in time.
fn answer_timeout(age: Duration, left: Duration) -> Duration {
    if age <= 2 * READ_INTERVAL {
        ANSWER_TIMEOUT
    } else if left.is_zero() {
        IDLE_TIMEOUT
    } else {
        IDLE_TIMEOUT.min(left.saturating_sub(MARGIN) + ANSWER_TIMEOUT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_for_an_answer_takes_little_of_the_margin_of_a_promised_lease() {
        for age in [0, 400, 401, 1150].map(Duration::from_millis) {
            for left in (1..1500).map(Duration::from_millis) {
                let left_after = (left + ANSWER_TIMEOUT).saturating_sub(answer_timeout(age, left));
                assert!(left_after >= left.min(MARGIN), "{age:?}, {left:?}");
            }
        }
        assert_eq!(answer_timeout(Duration::from_secs(2), Duration::ZERO), IDLE_TIMEOUT);
    }
}
