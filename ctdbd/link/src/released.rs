//! The names under which renamed methods were released.

use ctdb_protocol::NodeId;

use crate::links::Links;

#[doc(hidden)]
impl Links {
    pub fn beat(&mut self, to: NodeId, payload: &[u8]) {
        self.send_heartbeat(to, payload);
    }
}
