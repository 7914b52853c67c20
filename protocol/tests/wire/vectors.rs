//! The bytes of each message in the 2006 plan, written out from its tables of fields.
//!
//! Each vector gives the 2006 plan's fields, and then ours. Changing one breaks compatibility.

use bytes::Bytes;
use ctdb_protocol::message::*;
use ctdb_protocol::*;

use crate::{decode, frame, hex};

const REQTIMEOUT: &str = "000003e8";
/// KEYLEN and KEY.
const KEY: &str = "00000003 6b6579";
/// DATALEN and DATA of a request.
const DATA: &str = "00000002 6869";
/// DATALEN and DATA of a record: the value "val", then the piece "hi".
const RECORD: &str = "00000005 76616c 6869";
/// The RSN, the base, VALUELEN and the count of pieces; the piece's length, owner, RSN, ticket and
/// condition.
const RECORD_PARTS: &str = "0000000000000009 0000000000000008 00000003 00000001 \
                            00000002 0200006400000001 0000000000000009 0000002a fff00001";
/// The wait, flags, argument, client, ticket, hops and known RSN of a plain request.
const PLAIN: &str = "00000000 00 0000000000000000 0000000000000000 00000000 00 0000000000000000";

fn message(body: Body) -> Message {
    Message { db: DbId(0x0102_0304_0506_0708), dest: Vnn(0x11), src: Vnn(0x22), reqid: 0x33, body }
}

/// The database id, OPERATION, DESTNODE, SRCNODE and REQID, and then `fields`.
fn bytes(operation: u32, fields: &[&str]) -> Vec<u8> {
    let fields = fields.join(" ");
    hex(&format!("0102030405060708 {operation:08x} 00000011 00000022 00000033 {fields}"))
}

#[track_caller]
fn check(body: Body, operation: u32, specified: &[&str], ours: &[&str]) {
    let (message, bytes) = (message(body), bytes(operation, &[specified, ours].concat()));
    assert_eq!(frame(&message), bytes, "operation {operation}");
    assert_eq!(decode(&bytes), Ok(message));
}

fn request(op: Op) -> Request {
    Request { key: "key".into(), op, timeout_ms: 1000, wait_ms: 0, route: Route::default() }
}

fn client() -> ClientId {
    ClientId::new(NodeId::new(2).unwrap(), 100, 1)
}

fn image() -> Image {
    let condition = ConditionId::UNIQUE;
    let piece = Piece { owner: client(), rsn: Rsn(9), ticket: 42, condition, data: b"hi" };
    let pieces = Pieces::pack([piece]).into();
    Image { rsn: Rsn(9), base: Rsn(8), value: Some("val".into()), pieces }
}

#[test]
fn requests_have_the_specified_fields_and_need_no_others() {
    let (condition, data) = (ConditionId(7), || Bytes::from("hi"));
    let (condition_id, lcktimeout) = ("00000007", "00001388");
    let append = Op::Append { condition, data: data(), checked_at: None };
    let remove = Op::Remove { condition, data: data(), piece: None };
    for (op, operation, fields) in [
        (Op::Fetch { after: None }, 1, &[REQTIMEOUT, KEY][..]),
        (Op::FetchLocked { lock_ms: 5000, after: None }, 3, &[REQTIMEOUT, lcktimeout, KEY]),
        // The 2006 plan names this one, and gives no fields for it.
        (Op::StoreUnlock { value: Some(data()) }, 5, &[REQTIMEOUT, KEY, DATA]),
        (Op::Delete, 7, &[REQTIMEOUT, KEY]),
        (append, 11, &[REQTIMEOUT, condition_id, KEY, DATA]),
        (remove, 13, &[REQTIMEOUT, condition_id, KEY, DATA]),
    ] {
        let body = Body::Request(request(op));
        check(body.clone(), operation, fields, &[PLAIN]);
        assert_eq!(decode(&bytes(operation, fields)), Ok(message(body)));
    }
}

#[test]
fn an_unlock_adds_the_key_that_routes_it() {
    check(Body::Request(request(Op::Unlock)), 9, &[REQTIMEOUT], &[KEY, PLAIN]);
}

#[test]
fn a_request_ends_with_its_wait_argument_and_route() {
    let route =
        Route { client: client(), ticket: 42, hops: 3, known: Rsn(6), in_doubt: true, full: true };
    let routed = Request { wait_ms: 500, route, ..request(Op::Fetch { after: Some(Rsn(5)) }) };
    let ours = "000001f4 0d 0000000000000005 0200006400000001 0000002a 03 0000000000000006";
    check(Body::Request(routed), 1, &[REQTIMEOUT, KEY], &[ours]);

    let deletes = Body::Request(request(Op::StoreUnlock { value: None }));
    let ours = "00000000 02 0000000000000000 0000000000000000 00000000 00 0000000000000000";
    check(deletes, 5, &[REQTIMEOUT, KEY, "00000000"], &[ours]);
}

#[test]
fn replies_have_the_specified_fields() {
    let rsn = "0000000000000009";
    let failure = Failure::new(Status::VNN_MAP, "old");
    for (reply, operation, specified, ours) in [
        (
            Reply::Fetched { image: image(), lent: true },
            2,
            &[RECORD][..],
            &[RECORD_PARTS, "01"][..],
        ),
        (Reply::Locked(image()), 4, &[RECORD], &[RECORD_PARTS]),
        (Reply::Stored(Rsn(9)), 6, &[], &[rsn]),
        (Reply::Deleted(Rsn(9)), 8, &[], &[rsn]),
        (Reply::Unlocked, 10, &[], &[]),
        (Reply::Appended(Image::default()), 12, &[], &[]),
        (Reply::Appended(image()), 12, &[], &[RECORD, RECORD_PARTS]),
        (Reply::Removed, 14, &[], &[]),
        (Reply::Redirect(Vnn(0x44)), 15, &["00000044"], &[]),
        (Reply::Error(failure), 18, &["00000002", "00000003 6f6c64"], &["00000000"]),
    ] {
        check(Body::Reply(reply), operation, specified, ours);
    }
}

#[test]
fn a_handover_has_the_specified_fields() {
    let request = Body::RequestDmaster { dmaster: Vnn(0x44), key: "key".into(), image: image() };
    check(request, 16, &["00000000", "00000044", KEY, RECORD], &[RECORD_PARTS]);
    let reply = Body::Reply(Reply::Dmaster { image: image(), stay_ms: 10 });
    check(reply, 17, &[RECORD], &[RECORD_PARTS, "0000000a"]);
}

#[test]
fn a_missing_value_and_an_empty_one_differ_in_valuelen() {
    for (value, valuelen) in [(None, "ffffffff"), (Some(Bytes::new()), "00000000")] {
        let locked = Body::Reply(Reply::Locked(Image { value, ..Image::default() }));
        check(locked, 4, &["00000000"], &[&"00".repeat(16), valuelen, "00000000"]);
    }
}

#[test]
fn a_heartbeat_has_fixed_bytes() {
    let bytes = hex("0000000000000001 0000000000000002 0000000000000003 0000000000000004 \
                     0000000000000005 0000000000000006 00000007 08 03");
    let heartbeat = Heartbeat {
        stamp: Time(1),
        echo: Time(2),
        echo_of: Incarnation(3),
        generation: 4,
        nonce: 5,
        hears: NodeSet(6),
        progress: 7,
        size: 8,
        member: true,
        vouches: true,
        busy: false,
    };
    let mut encoded = Vec::new();
    heartbeat.encode(&mut encoded);
    assert_eq!(encoded, bytes);
}
