//! Decides what the node's lease means for `ctdb run`. Until it ends, no recovery can drop the lock.

use std::time::Duration;

use libctdb::{Client, LEASE_MARGIN};
use ltdb::shared::now;

use super::args::Args;

/// A daemon that is silent for this long has been silent to the other nodes too, for over a lease.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);

/// Whether enough of the lease is left for a command to start.
pub(crate) fn allows_start(client: &Client) -> bool {
    lasts(client, 2 * LEASE_MARGIN)
}

/// Whether the lease is known to last for more than `span`.
pub(crate) fn lasts(client: &Client, span: Duration) -> bool {
    let (until, _) = client.lease();
    now() + span < until
}

/// Why the command must not go on, if it must not.
pub(crate) fn reason_to_stop(args: &Args, client: &Client) -> Option<String> {
    let ((until, silence), now) = (client.lease(), now());
    if args.strict && now + LEASE_MARGIN >= until {
        return Some("this node's lease is ending, because it or another node has failed".into());
    }
    if now >= until + args.no_lease_timeout {
        return Some(format!("this node has had no lease for {:?}", args.no_lease_timeout));
    }
    (silence >= SILENCE_TIMEOUT).then(|| format!("the daemon has not answered for {silence:.1?}"))
}
