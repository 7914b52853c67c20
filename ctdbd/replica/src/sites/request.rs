//! Clients' requests about linked databases, and the limits on their other requests.

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure, Status};
use ctdb_protocol::persistent::{
    Change, MAX_TRANSACTION, PersistentReply, PersistentRequest, Rights, Step, Wire,
};
use ctdb_protocol::{DbId, wire_enum};

use super::api::Standing;
use crate::disk::{Fault, Tables};
use crate::format::User;
use crate::linked::config::is_database_name;
use crate::linked::{Batch, Control, Seen};
use crate::request::{bad_database_name, only_for_admins};
use crate::store::Databases;

/// About how many bytes of losers one reply has.
const LOSER_BYTES: usize = 256 << 10;
/// How the refusal of a draft for a linked database starts.
pub const CANNOT_REPLACE: &str = "the database is linked, so its records cannot be replaced";

wire_enum! {
    /// A request that is addressed to [`SITES`](crate::linked::SITES). A status request to that
    /// gets a [`SitesReport`](super::report::SitesReport).
    #[non_exhaustive]
    pub enum SiteRequest {
        /// Changes what is linked. The reply is that to a commit.
        Control { control: Control } = 1,
        /// Merges a part of a backup into a linked database. The reply is that to a commit.
        Load { db: DbId, batch: Batch } = 2,
        /// Asks for the losers from the number `first` on. The reply is a part, which holds a list
        /// of numbers and [`Loser`](crate::linked::Loser)s. An empty list is the last.
        Losers { db: DbId, first: u64 } = 3,
    }
}

impl SiteRequest {
    /// The request as a write, which a daemon of release 0.1.0 refuses for lack of that database.
    pub fn wrap(&self) -> PersistentRequest {
        let steps = vec![Step::Set { key: Bytes::new(), value: Some(self.to_bytes()) }];
        PersistentRequest::Commit { change: Change::Write { steps } }
    }

    /// Undoes [`Self::wrap`].
    pub fn unwrap(request: &PersistentRequest) -> Result<Self, Failure> {
        let unknown = || Failure::new(Status::INVALID, "the daemon cannot read this request");
        let PersistentRequest::Commit { change: Change::Write { steps } } = request else {
            return Err(unknown());
        };
        let [Step::Set { value: Some(bytes), .. }] = &steps[..] else { return Err(unknown()) };
        Self::from_bytes(bytes.clone()).map_err(|_| unknown())
    }

    /// Refuses the request if `user` may not make it, or if it cannot be carried out just now.
    pub(crate) fn check<T: Tables>(
        &self,
        databases: &Databases<T>,
        user: User,
        standing: Standing,
    ) -> Result<(), Failure> {
        let invalid = |why: &str| Err(Failure::new(Status::INVALID, why));
        let (db, needed) = match self {
            Self::Control { control: Control::ClearConflicts { db } } | Self::Load { db, .. } => {
                (Some(*db), Rights::ADMINISTER)
            }
            Self::Losers { db, .. } => (Some(*db), Rights::READ),
            Self::Control { .. } if user.is_admin => (None, Rights::NONE),
            Self::Control { .. } => return Err(only_for_admins()),
        };
        if let Some(db) = db {
            databases.authorize(db, user, needed)?;
            if databases.linked.get(db).is_none() {
                return invalid(
                    "the database is not linked; `ctdb site status` lists those that are",
                );
            }
        }
        let Standing::Active { has_old_member, .. } = standing else {
            return Err(Failure::new(
                Status::UNAVAILABLE,
                "the members have just changed; ask again",
            ));
        };
        match self {
            Self::Control { control: Control::Declare { name } } if !is_database_name(name) => {
                Err(bad_database_name(name))
            }
            Self::Load { batch, .. } if !batch.is_sound() || batch.size() > MAX_TRANSACTION => {
                invalid("the backup has a record or a stamp that is beyond the limits")
            }
            Self::Load { batch, .. }
                if !batch.updates.is_empty()
                    || !batch.gone.is_empty()
                    || batch.collect != Seen::default()
                    || batch.waited_ms > 0 =>
            {
                invalid("a backup holds only records")
            }
            Self::Losers { .. } => Ok(()),
            Self::Control { control: Control::Unlink { .. } | Control::Withdraw { .. } }
                if databases.linked.config.is_some() =>
            {
                Ok(())
            }
            _ if has_old_member => invalid(
                "this cannot be done while a member runs release 0.1.0, which has no linked \
                 databases; upgrade every node first",
            ),
            _ => Ok(()),
        }
    }
}

/// The refusal of a lock or a condition on a linked database.
pub fn one_site_only() -> Failure {
    let why = "the database is linked, and a lock, a condition or an increment would hold within this \
               site only; use a database that is not linked, or accept that by adding the step \
               `within-site` to a transaction";
    Failure::new(Status::INVALID, why)
}

/// Refuses a change to a linked database that suggests a guarantee across sites, that would
/// replace its records without stamps, or whose stamps have no room.
pub fn check_change<T: Tables>(
    databases: &Databases<T>,
    db: DbId,
    change: &Change,
) -> Result<(), Failure> {
    let target = match change {
        Change::Draft { target } => Some(*target),
        Change::Adopt { .. } => databases.get(db).and_then(|draft| draft.target),
        Change::Write { steps } if databases.linked.get(db).is_some() => {
            let is_conditional = steps.iter().any(|step| !matches!(step, Step::Set { .. }));
            if is_conditional && !steps.contains(&Step::WITHIN_SITE) {
                return Err(one_site_only());
            }
            let sets = steps.iter().filter(|step| matches!(step, Step::Set { .. }));
            return databases.check_room_for_marks(db, sets.map(Step::key));
        }
        _ => None,
    };
    if target.is_none_or(|target| databases.linked.get(target).is_none()) {
        return Ok(());
    }
    let why = format!(
        "{CANNOT_REPLACE} at this site alone; use `ctdb db restore` or `ctdb db drop` of this release"
    );
    Err(Failure::new(Status::INVALID, why))
}

/// The reply to [`SiteRequest::Losers`].
pub fn losers<T: Tables>(databases: &Databases<T>, db: DbId, first: u64) -> Result<Body, Fault> {
    let losers = databases.losers(db, first, LOSER_BYTES)?;
    Ok(PersistentReply::Part { bytes: losers.to_bytes(), last: losers.is_empty() }.body())
}
