//! Strategies that make every kind of message.

use bytes::Bytes;
use ctdb_protocol::message::*;
use ctdb_protocol::*;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

pub fn message() -> impl Strategy<Value = Message> {
    (any::<(u64, u32, u32, u32)>(), body()).prop_map(|((db, dest, src, reqid), body)| Message {
        db: DbId(db),
        dest: Vnn(dest),
        src: Vnn(src),
        reqid,
        body,
    })
}

pub fn heartbeat() -> impl Strategy<Value = Heartbeat> {
    any::<([u64; 6], u32, u8, [bool; 3])>().prop_map(|(words, progress, size, flags)| {
        let [stamp, echo, echo_of, generation, nonce, hears] = words;
        let [member, vouches, busy] = flags;
        let (stamp, echo) = (Time(stamp), Time(echo));
        let (echo_of, hears) = (Incarnation(echo_of), NodeSet(hears));
        Heartbeat {
            stamp,
            echo,
            echo_of,
            generation,
            nonce,
            hears,
            progress,
            size,
            member,
            vouches,
            busy,
        }
    })
}

fn body() -> impl Strategy<Value = Body> {
    prop_oneof![
        8 => request().prop_map(Body::Request),
        11 => reply().prop_map(Body::Reply),
        1 => bytes().prop_map(|key| Body::Cancel { key }),
        1 => (any::<u32>(), bytes(), image())
            .prop_map(|(vnn, key, image)| Body::RequestDmaster { dmaster: Vnn(vnn), key, image }),
        5 => upkeep().prop_map(Body::Upkeep),
        6 => recovery().prop_map(Body::Recovery),
        6 => session().prop_map(Body::Session),
    ]
}

fn request() -> impl Strategy<Value = Request> {
    let route = (any::<(u64, u32, u8)>(), rsn(), any::<(bool, bool)>()).prop_map(
        |((client, ticket, hops), known, (in_doubt, full))| Route {
            client: ClientId(client),
            ticket,
            hops,
            known,
            in_doubt,
            full,
        },
    );
    (bytes(), op(), any::<u32>(), any::<u32>(), route).prop_map(
        |(key, op, timeout_ms, wait_ms, route)| Request { key, op, timeout_ms, wait_ms, route },
    )
}

fn op() -> impl Strategy<Value = Op> {
    let condition = || any::<u32>().prop_map(ConditionId);
    prop_oneof![
        option::of(rsn()).prop_map(|after| Op::Fetch { after }),
        (any::<u32>(), option::of(rsn()))
            .prop_map(|(lock_ms, after)| Op::FetchLocked { lock_ms, after }),
        option::of(bytes()).prop_map(|value| Op::StoreUnlock { value }),
        Just(Op::Unlock),
        bytes().prop_map(|value| Op::Store { value }),
        Just(Op::Delete),
        (condition(), bytes(), option::of(rsn()))
            .prop_map(|(condition, data, checked_at)| Op::Append { condition, data, checked_at }),
        (condition(), bytes(), any::<Option<u32>>())
            .prop_map(|(condition, data, piece)| Op::Remove { condition, data, piece }),
    ]
}

fn reply() -> impl Strategy<Value = Reply> {
    prop_oneof![
        (image(), any::<bool>()).prop_map(|(image, lent)| Reply::Fetched { image, lent }),
        image().prop_map(Reply::Locked),
        rsn().prop_map(Reply::Stored),
        Just(Reply::Unlocked),
        rsn().prop_map(Reply::Deleted),
        prop_oneof![image(), Just(Image::default())].prop_map(Reply::Appended),
        Just(Reply::Removed),
        any::<u32>().prop_map(|vnn| Reply::Redirect(Vnn(vnn))),
        (image(), any::<u32>()).prop_map(|(image, stay_ms)| Reply::Dmaster { image, stay_ms }),
        Just(Reply::Parked),
        (any::<u32>(), ".{0,12}", bytes()).prop_map(|(status, message, obstacle)| {
            Reply::Error(Failure { status: Status(status), message, obstacle })
        }),
    ]
}

fn upkeep() -> impl Strategy<Value = Upkeep> {
    prop_oneof![
        bytes().prop_map(Upkeep::Revoke),
        (bytes(), any::<bool>()).prop_map(|(key, used)| Upkeep::Revoked { key, used }),
        entries(rsn()).prop_map(Upkeep::Forget),
        vec(any::<u32>(), 0..4).prop_map(Upkeep::Forgotten),
        entries(rsn()).prop_map(Upkeep::Purge),
    ]
}

fn recovery() -> impl Strategy<Value = Recovery> {
    prop_oneof![
        (any::<u64>(), rsn(), bytes()).prop_map(|(generation, floor, map)| Recovery::Frozen {
            generation,
            floor,
            map
        }),
        entries(Just(())).prop_map(Recovery::Claims),
        entries(image()).prop_map(Recovery::Offers),
        entries(Just(())).prop_map(Recovery::Offered),
        Just(Recovery::Stored),
        entries(rsn()).prop_map(Recovery::Recovered),
    ]
}

fn session() -> impl Strategy<Value = Session> {
    prop_oneof![
        any::<u32>().prop_map(|version| Session::Hello { version }),
        (any::<(u32, u64, u64, u32, u32)>(), bytes()).prop_map(
            |((version, client, now, layout, seat), ltdb)| {
                let (client, now) = (ClientId(client), Time(now));
                Session::Welcome(Welcome {
                    version,
                    client,
                    now,
                    layout,
                    seat,
                    ltdb,
                    persistent: vec![DbId(now.0)],
                })
            }
        ),
        ".{0,12}".prop_map(Session::Attach),
        Just(Session::Attached),
        bytes().prop_map(Session::Admin),
        bytes().prop_map(Session::AdminReply),
        bytes().prop_map(Session::Persistent),
    ]
}

fn entries<S: Strategy>(about: S) -> impl Strategy<Value = Vec<Entry<S::Value>>> {
    let entry = (any::<u64>(), bytes(), about);
    vec(entry.prop_map(|(db, key, about)| Entry { db: DbId(db), key, about }), 0..4)
}

fn image() -> BoxedStrategy<Image> {
    let pieces = vec((any::<(u64, u32, u32)>(), rsn(), bytes()), 0..4).prop_map(|pieces| {
        Pieces::pack(pieces.iter().map(|&((owner, ticket, condition), rsn, ref data)| Piece {
            owner: ClientId(owner),
            rsn,
            ticket,
            condition: ConditionId(condition),
            data,
        }))
    });
    (rsn(), rsn(), option::of(bytes()), pieces)
        .prop_map(|(rsn, base, value, pieces)| Image { rsn, base, value, pieces: pieces.into() })
        .boxed()
}

/// Zero comes often, since `Some(Rsn(0))` must not be taken for `None`.
fn rsn() -> impl Strategy<Value = Rsn> {
    prop_oneof![Just(0), any::<u64>()].prop_map(Rsn)
}

fn bytes() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..10).prop_map(Bytes::from)
}
