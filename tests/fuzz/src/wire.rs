//! Targets for messages, their framing, and heartbeats.

use bytes::{Bytes, BytesMut};
use ctdb_protocol::limits::MAX_MESSAGE;
use ctdb_protocol::message::{
    Body, Entry, Failure, Message, Op, Recovery, Reply, Request, Route, Session, Status, Upkeep,
    Welcome,
};
use ctdb_protocol::wire::{DecodeError, Frames};
use ctdb_protocol::{
    ClientId, ConditionId, DbId, Heartbeat, Image, NodeSet, Piece, Pieces, Rsn, Time, Vnn,
};

/// The size of the fields that a request may leave out, and that the encoder always writes.
const OPTIONAL_FIELDS: usize = 34;

/// A message that decodes is forwarded as the same message, and does not grow on the way.
pub fn message(input: &[u8]) -> bool {
    let reqid = Message::reqid_of(input);
    let Ok(message) = Message::decode(Bytes::copy_from_slice(input)) else { return false };
    assert_eq!(reqid, Some(message.reqid));
    let frame = encode(&message).split_off(4);
    assert!(frame.len() <= input.len() + OPTIONAL_FIELDS);
    assert_eq!(Message::decode(frame.into()), Ok(message));
    true
}

/// A stream gives the same frames however it is cut into packets, and loses no byte. The input is
/// one byte for the size of the packets, and then the stream.
pub fn frames(input: &[u8]) -> bool {
    let Some((&size, stream)) = input.split_first() else { return false };
    let outcome = reassemble(stream, usize::from(size) + 1);
    assert_eq!(outcome, reassemble(stream, usize::MAX));
    let Ok((frames, mut rebuilt)) = outcome else { return false };
    for frame in frames.iter().rev() {
        assert!(frame.len() <= MAX_MESSAGE);
        rebuilt = [&(frame.len() as u32).to_be_bytes(), &frame[..], &rebuilt].concat();
    }
    assert_eq!(rebuilt, stream);
    !frames.is_empty()
}

/// A heartbeat encodes to the bytes that it came from, less unknown flags and trailing fields.
pub fn heartbeat(input: &[u8]) -> bool {
    let Ok(heartbeat) = Heartbeat::decode(Bytes::copy_from_slice(input)) else { return false };
    let mut bytes = Vec::new();
    heartbeat.encode(&mut bytes);
    assert!(input.starts_with(&bytes[..bytes.len() - 1]));
    assert_eq!(Heartbeat::decode(bytes.into()), Ok(heartbeat));
    true
}

pub fn message_corpus() -> Vec<Vec<u8>> {
    messages().iter().map(|message| encode(message).split_off(4)).collect()
}

pub fn frames_corpus() -> Vec<Vec<u8>> {
    let stream = |(messages, size): (&[Message], u8)| {
        [size].into_iter().chain(messages.iter().flat_map(encode)).collect()
    };
    messages().chunks(3).zip((0..=u8::MAX).step_by(7)).map(stream).collect()
}

pub fn heartbeat_corpus() -> Vec<Vec<u8>> {
    let (stamp, hears) = (Time(1 << 40), NodeSet(0b101));
    let heartbeat = Heartbeat { stamp, hears, size: 3, member: true, ..Heartbeat::default() };
    let mut bytes = Vec::new();
    heartbeat.encode(&mut bytes);
    vec![bytes]
}

fn encode(message: &Message) -> Vec<u8> {
    let mut out = BytesMut::new();
    message.encode(&mut out);
    out.into()
}

/// Returns the whole frames of a stream, and the bytes that are left over.
fn reassemble(stream: &[u8], packet_size: usize) -> Result<(Vec<Bytes>, Vec<u8>), DecodeError> {
    let (mut buffer, mut frames) = (Frames::default(), Vec::new());
    for packet in stream.chunks(packet_size) {
        buffer.push(packet);
        while let Some(frame) = buffer.pop()? {
            frames.push(frame);
        }
    }
    Ok((frames, buffer.pending().to_vec()))
}

/// One message of each OPERATION.
fn messages() -> Vec<Message> {
    fn batch<T>(about: T) -> Vec<Entry<T>> {
        vec![Entry { db: DbId(1), key: "key".into(), about }]
    }
    let (key, data) = (|| Bytes::from("key"), || Bytes::from("data"));
    let (client, rsn, condition) = (ClientId(7), Rsn(9), ConditionId::UNIQUE);
    let piece = Piece { owner: client, rsn, ticket: 3, condition, data: b"piece" };
    let pieces = || Pieces::pack([piece, piece]).into();
    let image = || Image { rsn, base: Rsn(5), value: Some(data()), pieces: pieces() };
    let route = Route { client, ticket: 3, hops: 1, known: rsn, in_doubt: true, full: false };

    let requests = [
        Op::Fetch { after: Some(rsn) },
        Op::FetchLocked { lock_ms: 1000, after: None },
        Op::StoreUnlock { value: Some(data()) },
        Op::Unlock,
        Op::Store { value: data() },
        Op::Delete,
        Op::Append { condition, data: data(), checked_at: Some(rsn) },
        Op::Remove { condition, data: data(), piece: Some(3) },
    ]
    .map(|op| Body::Request(Request { key: key(), op, timeout_ms: 100, wait_ms: 10, route }));
    let replies = [
        Reply::Fetched { image: image(), lent: true },
        Reply::Locked(Image::default()),
        Reply::Stored(rsn),
        Reply::Unlocked,
        Reply::Deleted(rsn),
        Reply::Appended(image()),
        Reply::Removed,
        Reply::Redirect(Vnn(2)),
        Reply::Dmaster { image: image(), stay_ms: 4 },
        Reply::Parked,
        Reply::Error(Failure { obstacle: pieces(), ..Failure::new(Status::CONFLICT, "busy") }),
    ];
    let upkeep = [
        Upkeep::Revoke(key()),
        Upkeep::Revoked { key: key(), used: true },
        Upkeep::Forget(batch(rsn)),
        Upkeep::Forgotten(vec![0, 2]),
        Upkeep::Purge(batch(rsn)),
    ];
    let recovery = [
        Recovery::Frozen { generation: 2, floor: rsn, map: data() },
        Recovery::Claims(batch(())),
        Recovery::Offers(batch(image())),
        Recovery::Offered(batch(())),
        Recovery::Stored,
        Recovery::Recovered(batch(rsn)),
    ];
    let (now, persistent) = (Time(1), vec![DbId(2)]);
    let welcome = Welcome { version: 1, client, now, layout: 1, seat: 0, ltdb: data(), persistent };
    let session = [
        Session::Hello { version: 1 },
        Session::Welcome(welcome),
        Session::Attach("name".into()),
        Session::Attached,
        Session::Admin(data()),
        Session::AdminReply(data()),
        Session::Persistent(data()),
    ];
    let others = [
        Body::Cancel { key: key() },
        Body::RequestDmaster { dmaster: Vnn(3), key: key(), image: image() },
    ];
    (requests.into_iter().chain(others))
        .chain(replies.map(Body::Reply))
        .chain(upkeep.map(Body::Upkeep))
        .chain(recovery.map(Body::Recovery))
        .chain(session.map(Body::Session))
        .map(|body| Message { db: DbId(1), dest: Vnn(1), src: Vnn(2), reqid: 3, body })
        .collect()
}
