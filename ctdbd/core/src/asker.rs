//! A client that awaits the reply to a [`DataRequest`](ctdb_protocol::data::DataRequest).

use std::time::Duration;

use ctdb_protocol::data::DataReply;
use ctdb_protocol::message::{Body, Failure, Message, Reply, Status};
use ctdb_protocol::{ClientId, DbId, Time};

use crate::api::Effect;
use crate::outbox::Outbox;

/// How long a request waits for its node to serve, and for the other members.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct Asker {
    pub client: ClientId,
    pub db: DbId,
    pub reqid: u32,
    pub asked: Time,
}

impl Asker {
    pub fn answer(self, outbox: &mut Outbox, result: Result<DataReply, Failure>) {
        let body = result.map_or_else(|it| Body::Reply(Reply::Error(it)), |reply| reply.body());
        let message = Message::local(self.db, self.reqid, body);
        outbox.effects.push_back(Effect::Reply(self.client, message));
    }

    /// Answers with an error if the request has waited too long, and returns whether it has.
    pub fn fail_if_overdue(self, outbox: &mut Outbox, now: Time) -> bool {
        let is_overdue = now >= self.asked + TIMEOUT;
        if is_overdue {
            let why = "the cluster has not served this request for 30 s: see `ctdb status`";
            self.answer(outbox, Err(Failure::new(Status::UNAVAILABLE, why)));
        }
        is_overdue
    }
}
