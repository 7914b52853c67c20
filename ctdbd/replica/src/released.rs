//! The released names of renamed methods. `ctdbd::persistent` has those of types and functions.

use ctdb_protocol::Time;

use crate::disk::{Fault, Files, Tables};
use crate::format::User;
use crate::message::{MirrorReply, Pull};
use crate::replica::Replica;
use crate::report::ReplicaStatus;

#[doc(hidden)]
impl<F: Files, T: Tables> Replica<F, T> {
    pub fn standing(&self, user: User) -> ReplicaStatus {
        self.status(user)
    }

    pub fn feed(&mut self, now: Time, pull: &Pull) -> MirrorReply {
        self.answer_mirror(now, pull)
    }
}

#[doc(hidden)]
impl Fault {
    #[must_use]
    pub fn of(self, name: &str) -> Self {
        self.in_file(name)
    }
}
