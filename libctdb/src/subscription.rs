//! Messages between clients: publishing them, and the [`Subscription`] that receives them.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;
use std::{fmt, vec};

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::data::{DataReply, DataRequest};

use crate::client::Client;
use crate::duration::bounded;
use crate::error::{Error, Result};
use crate::feed::{Feed, FeedEvent};
use crate::queue::Queue;
use crate::sys::Instant;

/// The messages of one topic: see [`Client::subscribe`]. Dropping it unsubscribes.
///
/// An event loop calls [`wait`](Self::wait) with no timeout until it gives `None`, and then sleeps
/// until the descriptor ([`AsFd`]) is readable. The child of a `fork` must subscribe anew.
pub struct Subscription {
    feed: Feed,
    topic: String,
    /// Whether the daemon has the subscription, as far as is known.
    is_open: bool,
    /// Whether an earlier daemon had it.
    was_open: bool,
    unread: vec::IntoIter<Bytes>,
}

/// What a [`Subscription`] has to report.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// The next message.
    #[non_exhaustive]
    Message {
        /// What the sender has published.
        message: Vec<u8>,
    },
    /// Messages are missing here. Either this many were dropped because the subscriber was 16 MiB
    /// behind, or with `None` the client had lost its daemon. Later messages follow.
    Missed(Option<u64>),
}

impl Client {
    /// Sends a message to the subscribers of `topic` on all nodes, if there are any.
    ///
    /// A topic has 1 to [`MAX_TOPIC`](crate::MAX_TOPIC) bytes, and a message at most
    /// [`MAX_PUBLISHED`](crate::MAX_PUBLISHED). One client's messages arrive in order, and none is
    /// lost between nodes that stay members. The call waits for a recovery or a slow network, but
    /// never for a subscriber.
    pub fn publish(&self, topic: &str, message: &[u8]) -> Result<()> {
        self.ask(DbId(0), &publication(topic, message)).map(drop)
    }

    /// Subscribes to `topic`. The subscription gets every message that is published after this
    /// returns. A client can have 256 subscriptions and watchers.
    ///
    /// ```no_run
    /// use std::time::Duration;
    /// use libctdb::{Client, Delivery};
    ///
    /// let mut news = Client::connect()?.subscribe("news")?;
    /// while let Some(Delivery::Message { message, .. }) = news.wait(Duration::from_secs(60))? {
    ///     println!("{}", message.escape_ascii());
    /// }
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn subscribe(&self, topic: &str) -> Result<Subscription> {
        let mut subscription = self.start_subscribing(topic)?;
        // The daemon or the queue ends the request, long before this deadline.
        let deadline = Instant::now() + bounded(Duration::MAX);
        while !subscription.is_open {
            subscription.step(deadline)?;
        }
        Ok(subscription)
    }

    /// Subscribes without waiting for the daemon. This is for the simulator, and is not stable.
    #[doc(hidden)]
    pub fn start_subscribing(&self, topic: &str) -> Result<Subscription> {
        let (feed, topic, unread) = (Feed::new(self, DbId(0))?, topic.into(), Default::default());
        Ok(Subscription { feed, topic, is_open: false, was_open: false, unread })
    }
}

impl Queue {
    /// Starts to [publish](Client::publish) a message. Messages go out in the order of these calls.
    pub fn publish(&mut self, tag: u64, topic: &str, message: &[u8]) -> Result<()> {
        self.ask(tag, DbId(0), &publication(topic, message))
    }
}

impl Subscription {
    /// Takes the next delivery, and waits up to `timeout` for one.
    ///
    /// An error means that the daemon cannot be reached or does not serve. The next call tries again.
    pub fn wait(&mut self, timeout: Duration) -> Result<Option<Delivery>> {
        self.feed.queue.check_process()?;
        let deadline = Instant::now() + bounded(timeout);
        loop {
            if let Some(message) = self.unread.next() {
                return Ok(Some(Delivery::Message { message: message.into() }));
            }
            match self.step(deadline)? {
                Step::Missed(count) => return Ok(Some(Delivery::Missed(count))),
                Step::TimedOut => return Ok(None),
                Step::Other => {}
            }
        }
    }

    /// Whether the daemon has confirmed the subscription. This is for the simulator too.
    #[doc(hidden)]
    pub fn is_confirmed(&self) -> bool {
        self.is_open
    }

    fn step(&mut self, deadline: Instant) -> Result<Step> {
        self.feed.ask(|feed| match self.is_open {
            true => DataRequest::Take { feed },
            false => DataRequest::Subscribe { feed, topic: self.topic.clone() },
        })?;
        let reply = match self.feed.wait(deadline) {
            Some(FeedEvent::Reply(reply)) => reply,
            Some(_) => return Ok(Step::Other),
            None => return Ok(Step::TimedOut),
        };
        match reply {
            Ok(DataReply::Items { missed, items, .. }) => {
                self.unread = items.into_iter();
                return Ok(if missed > 0 { Step::Missed(Some(missed)) } else { Step::Other });
            }
            // The gap is reported only now, so whatever the program reads to fill it is new enough.
            Ok(_) if self.was_open => {
                self.is_open = true;
                return Ok(Step::Missed(None));
            }
            Ok(_) => (self.is_open, self.was_open) = (true, true),
            Err(Error::NotHeld) => self.is_open = false,
            Err(error) => return Err(error),
        }
        Ok(Step::Other)
    }
}

/// What one exchange with the daemon has led to.
enum Step {
    Missed(Option<u64>),
    TimedOut,
    Other,
}

fn publication(topic: &str, message: &[u8]) -> DataRequest {
    DataRequest::Publish { topic: topic.into(), message: Bytes::copy_from_slice(message) }
}

impl AsFd for Subscription {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.feed.queue.as_fd()
    }
}

impl AsRawFd for Subscription {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("topic", &self.topic).finish_non_exhaustive()
    }
}
