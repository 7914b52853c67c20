//! The released items of `ctdb_protocol::limits`.

use ctdb_protocol::limits::{
    MAX_DB_NAME, MAX_IN_FLIGHT, MAX_KEY, MAX_MESSAGE, MAX_NODES, MAX_PACKET, MAX_PIECES, MAX_RECORD,
};

released! {
    const MAX_DB_NAME: usize;
    const MAX_IN_FLIGHT: usize;
    const MAX_KEY: usize;
    const MAX_MESSAGE: usize;
    const MAX_NODES: usize;
    const MAX_PACKET: usize;
    const MAX_PIECES: usize;
    const MAX_RECORD: usize;
}
