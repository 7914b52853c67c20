//! What other threads give the replica's thread to do.

use std::sync::mpsc::{Sender, SyncSender};

use ctdb_protocol::data::DataRequest;
use ctdb_protocol::persistent::Added;
use ctdb_replica::sites::SiteEvent;
use ctdb_replica::{Checksum, Event, Follow, MirrorReply, Pull, ReplyTo, Update};

/// What a mirror gets for a [`Pull`]. Release 0.1.0 sends and reads only the first part.
pub type MirrorAnswer = (MirrorReply, Added<Option<Checksum>>);

pub enum Job {
    /// An event, and the bytes that it adds to the gauge of queued bytes while it waits.
    Event(Event, usize),
    /// A client's request for keys or changes, and the bytes that it adds likewise.
    Browse(ReplyTo, DataRequest, usize),
    /// An event about other sites. Its thread may wait for this one to drop the sender.
    Site(SiteEvent, Option<Sender<()>>),
    /// A request from a mirror, and the channel for the reply.
    AnswerMirror(Pull, SyncSender<MirrorAnswer>),
    /// What the peer of this mirror has said of the cluster's databases.
    Compare(Checksum),
    /// Ends the last follower's updates, and sends them to this channel from now on.
    SetFollower(Option<SyncSender<Update>>),
    Follow(Follow),
    /// Work can go on that waited for the node's lease, or for the follower to take an update.
    Wake,
    /// The daemon stops. It waits a moment for the thread to drop this sender.
    Stop(Sender<()>),
}
