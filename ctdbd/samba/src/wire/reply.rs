//! Builds what the daemon sends to Samba's processes.

use std::net::IpAddr;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use ctdb_protocol::NodeId;
use ctdb_protocol::vnnmap::{Nodes, Roster};

use super::fields::{CALL_REPLY, CONTROL_REPLY, HEADER_LEN, MAGIC, MESSAGE, VERSION};
use crate::header::Header;

/// The flag of a node that takes no part.
const DISCONNECTED: u32 = 1;
/// The length of a socket address in the node map, and Linux's numbers for its two families.
const ADDRESS_LEN: usize = 28;
const IPV4: u16 = 2;
const IPV6: u16 = 10;

/// The reply to a call, whose data is the concatenation of `parts`.
pub fn call(reqid: u32, parts: [&[u8]; 2]) -> Bytes {
    let len = parts[0].len() + parts[1].len();
    packet(CALL_REPLY, reqid, &[0, len as u32], parts)
}

/// The reply to a control.
pub fn control(reqid: u32, status: i32, data: &[u8]) -> Bytes {
    packet(CONTROL_REPLY, reqid, &[status as u32, data.len() as u32, 0], [data, &[]])
}

/// The reply to a control that has failed.
pub fn refusal(reqid: u32, why: &str) -> Bytes {
    packet(CONTROL_REPLY, reqid, &[-1_i32 as u32, 0, why.len() as u32], [why.as_bytes(), &[]])
}

/// A message for the clients that have registered `srvid`.
pub fn message(srvid: u64, payload: &[u8]) -> Bytes {
    let mut lead = Vec::from(srvid.to_ne_bytes());
    lead.put_u32_ne(payload.len() as u32);
    packet(MESSAGE, 0, &[], [&lead, payload])
}

/// The payload of a traversal's message: a key, a header and a value, or `None` at the end.
pub fn traversed(reqid: u32, record: Option<(&[u8], &Header, &[u8])>) -> Bytes {
    let [key, header, value] =
        record.map_or([&[][..]; 3], |(key, header, value)| [key, header, value]);
    let (key_len, data_len) = (key.len() as u32, (header.len() + value.len()) as u32);
    let words = [16 + key_len + data_len, reqid, key_len, data_len].map(u32::to_ne_bytes);
    [words.as_flattened(), key, header, value].concat().into()
}

/// The answer to `GetNodeMap`. A node whose address is a host name gets an empty one.
pub fn node_map(nodes: &Nodes, roster: &Roster) -> Vec<u8> {
    let mut data = Vec::from((nodes.len() as u32).to_ne_bytes());
    for (&node, address) in nodes {
        data.put_u32_ne(node.get().into());
        data.put_u32_ne(if roster.staying().contains(node) { 0 } else { DISCONNECTED });
        let (end, port) = (data.len() + ADDRESS_LEN, address.port.to_be_bytes());
        data.extend(match address.host.parse() {
            Ok(IpAddr::V4(ip)) => [&IPV4.to_ne_bytes()[..], &port, &ip.octets()].concat(),
            Ok(IpAddr::V6(ip)) => [&IPV6.to_ne_bytes()[..], &port, &[0; 4], &ip.octets()].concat(),
            Err(_) => Vec::new(),
        });
        data.resize(end, 0);
    }
    data
}

/// The answer to `GetVnnMap`.
pub fn vnn_map(roster: &Roster) -> Vec<u8> {
    let members = roster.staying();
    let lead = [roster.generation as u32, members.len() as u32];
    let numbers = members.iter().map(NodeId::get).map(u32::from);
    lead.into_iter().chain(numbers).flat_map(u32::to_ne_bytes).collect()
}

/// The answer to `Uptime`. The times count from 1970: the present, the daemon's start, and the
/// start and the end of its last recovery.
pub fn uptime(times: [Duration; 4]) -> Vec<u8> {
    let timeval = |time: Duration| [time.as_secs(), time.subsec_micros().into()];
    times.into_iter().flat_map(timeval).flat_map(u64::to_ne_bytes).collect()
}

/// Clients go by a header's length, operation and reqid, so its other fields are zero.
fn packet(operation: u32, reqid: u32, words: &[u32], parts: [&[u8]; 2]) -> Bytes {
    let len = HEADER_LEN + 4 * words.len() + parts[0].len() + parts[1].len();
    let header = [len as u32, MAGIC, VERSION, 0, operation, 0, 0, reqid];
    let mut packet = Vec::with_capacity(len);
    header.iter().chain(words).for_each(|&word| packet.put_u32_ne(word));
    parts.into_iter().for_each(|part| packet.put_slice(part));
    packet.into()
}
