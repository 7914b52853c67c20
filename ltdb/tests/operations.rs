//! What each operation and each built-in condition does to a record.

use std::time::Duration;

use ctdb_protocol::limits::{MAX_PIECES, MAX_RECORD};
use ctdb_protocol::message::{Op, Status};
use ctdb_protocol::{ClientId, ConditionId, DbId, Image, NodeSet, Piece, Pieces, Rsn, Time};
use ltdb::condition::{ByteRange, Conditions, Judgement, ShareMode};
use ltdb::{Blocker, Call, Change, Guard, Header, Record, Verdict, execute};

const A: ClientId = ClientId(1);
const B: ClientId = ClientId(2);
const LOCK: Op<&[u8]> = Op::FetchLocked { lock_ms: 10, after: None };
const STORE: Op<&[u8]> = Op::Store { value: b"v" };
const ALWAYS: ConditionId = ConditionId::ALWAYS;
/// A registered condition, which admits a piece that equals the record's value.
const ECHO: ConditionId = ConditionId(1);

struct Echo;

impl Conditions for Echo {
    fn judge(&self, _: DbId, id: ConditionId, record: Image<&[u8]>, data: &[u8]) -> Judgement {
        match id {
            ECHO if record.value == Some(data) => Judgement::Admit,
            ECHO => Judgement::Refuse(None),
            _ => Judgement::Unknown,
        }
    }
}

/// A verdict that borrows nothing.
#[derive(Debug, PartialEq)]
enum Outcome {
    Ok,
    Locked(ClientId),
    /// With the RSN of the piece in the way.
    Conflict(Option<u64>),
    Unchanged,
    Lent,
    Refused(Status),
}

#[derive(Default)]
struct Subject {
    header: Header,
    value: Option<Vec<u8>>,
    pieces: Vec<u8>,
    now: Time,
    ticket: u32,
    in_doubt: Option<Rsn>,
}

impl Subject {
    fn run(&mut self, client: ClientId, op: Op<&[u8]>) -> Outcome {
        let old =
            Record { header: self.header, value: self.value.as_deref(), pieces: &self.pieces };
        let call = Call { db: DbId(1), client, ticket: self.ticket, op, in_doubt: self.in_doubt };
        let step = execute(&old, &call, self.now, &Echo);
        let outcome = match step.verdict {
            Verdict::Read(_) | Verdict::Done(_) => Outcome::Ok,
            Verdict::Blocked(Blocker::Lock(lock)) => Outcome::Locked(lock.client),
            Verdict::Blocked(Blocker::Conflict(piece)) => Outcome::Conflict(piece.map(|p| p.rsn.0)),
            Verdict::Blocked(Blocker::Unchanged) => Outcome::Unchanged,
            Verdict::Blocked(Blocker::Lent(_)) => Outcome::Lent,
            Verdict::Refused(status, _) => Outcome::Refused(status),
        };
        match &step.change {
            Change::None => {}
            Change::Header(header) => self.header = *header,
            Change::Edit(header, edit) => {
                let (value, pieces) = edit.result(&old);
                (self.header, self.value, self.pieces) =
                    (*header, value.map(Vec::from), pieces.into());
            }
            Change::Remove => panic!("only the collector drops records"),
        }
        outcome
    }

    fn append(&mut self, client: ClientId, condition: ConditionId, data: &[u8]) -> Outcome {
        self.run(client, Op::Append { condition, data, checked_at: None })
    }

    fn remove(&mut self, client: ClientId, condition: ConditionId, data: &[u8]) -> Outcome {
        self.run(client, Op::Remove { condition, data, piece: None })
    }

    /// The RSNs of its pieces.
    fn held(&self) -> Vec<u64> {
        Pieces(&self.pieces).map(|piece| piece.rsn.0).collect()
    }
}

#[test]
fn a_store_or_delete_replaces_the_whole_record_and_moves_its_base() {
    for (op, value) in [(Op::Store { value: &b""[..] }, Some(vec![])), (Op::Delete, None)] {
        let mut record = Subject::default();
        record.append(A, ALWAYS, b"p");
        assert_eq!(record.run(B, op), Outcome::Ok);
        assert_eq!((record.header.rsn, record.header.base), (Rsn(2), Rsn(2)));
        assert_eq!((record.held(), record.value), (vec![], value));
    }
}

#[test]
fn a_lock_blocks_changes_but_neither_fetches_nor_removes() {
    let mut record = Subject::default();
    record.append(B, ALWAYS, b"p");
    assert_eq!(record.run(A, LOCK), Outcome::Ok);
    for op in
        [LOCK, STORE, Op::Delete, Op::Append { condition: ALWAYS, data: b"", checked_at: None }]
    {
        assert_eq!(record.run(B, op), Outcome::Locked(A));
    }
    assert_eq!(record.run(B, Op::Fetch { after: None }), Outcome::Ok);
    assert_eq!(record.remove(B, ALWAYS, b"p"), Outcome::Ok);
    assert_eq!(record.run(B, STORE), Outcome::Locked(A));
}

#[test]
fn only_the_holder_releases_a_lock_with_its_ticket_and_in_time() {
    let (mut record, refused) = (Subject::default(), Outcome::Refused(Status::NOT_LOCKED));
    record.run(A, LOCK);
    assert_eq!(record.run(B, Op::Unlock), refused);
    record.ticket = 1;
    assert_eq!(record.run(A, Op::Unlock), refused);
    (record.ticket, record.now) = (0, Time::ZERO + Duration::from_millis(10));
    assert_eq!(record.run(A, Op::StoreUnlock { value: Some(b"late") }), refused);
    assert_eq!(record.run(B, LOCK), Outcome::Ok);
    assert_eq!(record.run(B, Op::Unlock), Outcome::Ok);
    assert_eq!((record.header, record.value), (Header::default(), None));
}

#[test]
fn read_copies_hold_up_a_store() {
    let mut record = Subject::default();
    record.header.guard = Guard::Lent(NodeSet(2));
    assert_eq!(record.run(A, STORE), Outcome::Lent);
}

#[test]
fn a_fetch_can_wait_for_a_change() {
    let (mut record, fetch) = (Subject::default(), Op::Fetch { after: Some(Rsn(0)) });
    assert_eq!(record.run(A, fetch), Outcome::Unchanged);
    record.run(B, STORE);
    assert_eq!(record.run(A, fetch), Outcome::Ok);
}

#[test]
fn a_checked_append_fails_if_a_piece_went_and_unlocks_either_way() {
    let checked =
        |rsn| Op::Append { condition: ConditionId(9), data: &b"q"[..], checked_at: Some(Rsn(rsn)) };
    let mut record = Subject::default();
    record.append(B, ALWAYS, b"p");
    record.run(A, LOCK);
    record.remove(B, ALWAYS, b"p");
    assert_eq!(record.run(A, checked(1)), Outcome::Refused(Status::NOT_LOCKED));
    assert_eq!(record.run(A, LOCK), Outcome::Ok);
    assert_eq!(record.run(A, checked(2)), Outcome::Ok);
    assert_eq!((record.held(), record.header.guard), (vec![3], Guard::Free));
}

#[test]
fn a_remove_takes_the_oldest_match_among_the_callers_own_pieces() {
    let mut record = Subject::default();
    for client in [B, A, A] {
        record.append(client, ALWAYS, b"p");
    }
    assert_eq!(record.remove(A, ALWAYS, b"q"), Outcome::Refused(Status::NOT_HELD));
    assert_eq!(record.remove(A, ConditionId::UNIQUE, b"p"), Outcome::Refused(Status::NOT_HELD));
    assert_eq!(record.remove(A, ALWAYS, b"p"), Outcome::Ok);
    assert_eq!(record.held(), [1, 3]);
}

#[test]
fn a_request_in_doubt_is_not_done_twice() {
    let mut record = Subject { in_doubt: Some(Rsn(0)), ..Subject::default() };
    assert_eq!([(); 2].map(|()| record.append(A, ALWAYS, b"p")), [Outcome::Ok, Outcome::Ok]);
    assert_eq!(record.held(), [1]);
    record.run(B, STORE);
    assert_eq!(record.run(A, Op::Delete), Outcome::Refused(Status::OUTCOME_UNKNOWN));
}

#[test]
fn a_delete_in_doubt_does_not_wait_for_a_lock_and_so_cannot_time_out() {
    let mut record = Subject { in_doubt: Some(Rsn(0)), ..Subject::default() };
    assert_eq!([(); 2].map(|()| record.run(A, Op::Delete)), [Outcome::Ok, Outcome::Ok]);
    record.run(B, LOCK);
    assert_eq!(record.run(A, Op::Delete), Outcome::Refused(Status::OUTCOME_UNKNOWN));
}

#[test]
fn a_record_is_limited_in_size_and_in_pieces() {
    let (mut record, refused) = (Subject::default(), Outcome::Refused(Status::TOO_LARGE));
    let value = vec![0; MAX_RECORD + 1];
    record.run(A, LOCK);
    assert_eq!(record.run(A, Op::StoreUnlock { value: Some(&value) }), refused);
    assert_eq!(record.run(B, Op::Store { value: &value[2..] }), Outcome::Ok);
    assert_eq!(record.append(A, ALWAYS, b"1"), Outcome::Ok);
    assert_eq!(record.append(A, ALWAYS, b"2"), refused);

    let piece = Piece { owner: A, rsn: Rsn(1), ticket: 0, condition: ALWAYS, data: b"" };
    let mut record =
        Subject { pieces: Pieces::pack(vec![piece; MAX_PIECES - 1]), ..Subject::default() };
    assert_eq!([(); 2].map(|()| record.append(A, ALWAYS, b"")), [Outcome::Ok, refused]);
}

#[test]
fn a_condition_sees_only_its_own_pieces_and_names_the_one_in_the_way() {
    let (mut record, two) = (Subject::default(), ConditionId::at_most(2));
    record.append(A, ALWAYS, b"p");
    assert_eq!(record.append(A, ConditionId::UNIQUE, b"p"), Outcome::Ok);
    assert_eq!(record.append(B, ConditionId::UNIQUE, b"p"), Outcome::Conflict(Some(2)));
    assert_eq!(record.append(B, ConditionId::UNIQUE, b"q"), Outcome::Ok);
    let tries = [(); 3].map(|()| record.append(A, two, b""));
    assert_eq!(tries, [Outcome::Ok, Outcome::Ok, Outcome::Conflict(Some(5))]);
    assert_eq!(record.append(A, ConditionId::at_most(0), b""), Outcome::Conflict(None));
}

#[test]
fn a_registered_condition_sees_the_record() {
    let mut record = Subject::default();
    assert_eq!(record.append(A, ECHO, b"v"), Outcome::Conflict(None));
    record.run(A, STORE);
    assert_eq!(record.append(A, ECHO, b"v"), Outcome::Ok);
    assert_eq!(record.append(A, ConditionId(2), b""), Outcome::Refused(Status::UNKNOWN_CONDITION));
}

#[test]
fn a_malformed_piece_or_an_unknown_built_in_is_invalid() {
    let beyond = ByteRange { handle: 0, offset: u64::MAX, length: 2, exclusive: true }.to_bytes();
    for (condition, data) in [
        (ConditionId::SHARE_MODE, &[0; 15][..]),
        (ConditionId::BYTE_RANGE, &[0; 24]),
        (ConditionId::BYTE_RANGE, &beyond),
        (ConditionId(u32::MAX), b""),
    ] {
        assert_eq!(
            Subject::default().append(A, condition, data),
            Outcome::Refused(Status::INVALID)
        );
    }
}

#[test]
fn two_opens_stand_together_if_each_shares_what_the_other_does() {
    let [attributes, read, execute, write, append, delete] = [0x80, 1, 0x20, 2, 4, 0x1_0000];
    for (held, new, fits) in [
        ((read, 1), (read, 1), true),
        ((read, 2), (write, 1), true),
        ((read, 1), (write, 7), false),
        ((append, 7), (read, 5), false),
        ((read, 6), (execute, 7), false),
        ((read, 3), (delete, 7), false),
        ((attributes, 0), (write, 0), true),
        ((write, 0), (attributes, 0), true),
    ] {
        let open = |(access, share)| ShareMode { handle: 1, access, share }.to_bytes();
        let (mut record, id) = (Subject::default(), ConditionId::SHARE_MODE);
        record.append(A, id, &open(held));
        assert_eq!(record.append(B, id, &open(new)) == Outcome::Ok, fits, "{held:x?}, {new:x?}");
        assert_eq!(record.remove(A, id, &open((0, 0))[..ShareMode::ID_LEN]), Outcome::Ok);
    }
}

#[test]
fn byte_ranges_conflict_by_the_rules_of_windows() {
    let range = |handle, offset, length, exclusive| ByteRange { handle, offset, length, exclusive };
    let (shared, exclusive) = (range(1, 10, 10, false), range(1, 10, 10, true));
    for (held, client, new, fits) in [
        (shared, B, shared, true),
        (shared, A, exclusive, false),
        (exclusive, A, exclusive, false),
        (exclusive, A, shared, true),
        (exclusive, B, shared, false),
        (exclusive, A, range(2, 19, 1, false), false),
        (exclusive, B, range(1, 20, 1, true), true),
        (exclusive, B, range(1, 10, 0, true), true),
        (exclusive, B, range(1, 11, 0, true), false),
        (range(1, u64::MAX, 1, true), B, range(1, 1, u64::MAX, false), false),
    ] {
        let (mut record, id) = (Subject::default(), ConditionId::BYTE_RANGE);
        record.append(A, id, &held.to_bytes());
        assert_eq!(
            record.append(client, id, &new.to_bytes()) == Outcome::Ok,
            fits,
            "{held:?}, {new:?}"
        );
        assert_eq!(record.remove(A, id, &held.to_bytes()[..ByteRange::ID_LEN]), Outcome::Ok);
    }
}
