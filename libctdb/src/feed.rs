//! What a subscription and a watcher share: a queue of their own, with one request at the daemon.

use ctdb_protocol::DbId;
use ctdb_protocol::data::{DataReply, DataRequest};

use crate::client::Client;
use crate::error::{Error, Result};
use crate::per_thread;
use crate::queue::{Event, Outcome, Queue};
use crate::record::Record;
use crate::sys::Instant;
use crate::task;

/// The tag of the feed's own request. Lower ones are free for fetches.
const REQUEST: u64 = u64::MAX;

pub struct Feed {
    pub queue: Queue,
    /// The number by which the daemon knows the feed.
    pub id: u32,
    db: DbId,
    is_asking: bool,
}

pub enum FeedEvent {
    /// The answer to [`Feed::ask`].
    Reply(Result<DataReply>),
    /// The fetch with this tag has ended.
    Fetched(u64, Result<Record>),
    /// The client has lost its daemon. What was asked is asked again of the next.
    Lost,
}

impl Feed {
    pub fn new(client: &Client, db: DbId) -> Result<Self> {
        Ok(Self { queue: client.queue()?, id: per_thread::ticket(), db, is_asking: false })
    }

    /// Sends a request, unless one is under way.
    pub fn ask(&mut self, request: impl FnOnce(u32) -> DataRequest) -> Result<()> {
        if !self.is_asking {
            self.queue.ask(REQUEST, self.db, &request(self.id))?;
            self.is_asking = true;
        }
        Ok(())
    }

    /// The next event, if one comes by `deadline`.
    pub fn wait(&mut self, deadline: Instant) -> Option<FeedEvent> {
        let Event::Completed(tag, result) = self.queue.wait(deadline - Instant::now())? else {
            return Some(FeedEvent::Lost);
        };
        let record = result.and_then(|outcome| match outcome {
            Outcome::Record(record) => Ok(record),
            _ => Err(Error::unexpected_answer()),
        });
        if tag != REQUEST {
            return Some(FeedEvent::Fetched(tag, record));
        }
        self.is_asking = false;
        Some(FeedEvent::Reply(record.and_then(|record| task::data_reply(&record))))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        // The queue's own drop sends this, and waits a moment for the answer.
        self.queue.tell(self.db, &DataRequest::Close { feed: self.id });
    }
}
