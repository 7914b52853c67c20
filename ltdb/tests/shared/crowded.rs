//! Records with so many pieces that the daemon keeps an index of them.

use ctdb_protocol::message::{Op, Status};
use ctdb_protocol::{ClientId, ConditionId, Piece, Pieces, Rsn, Time};
use fastrand::Rng;
use ltdb::condition::{BuiltIn, ByteRange, ShareMode};
use ltdb::{
    Blocker, Call, Change, Edit, Header, Record, Step, Store, Verdict, execute, execute_indexed,
};

use crate::fixture::{Client, DB, FETCH, Ltdb, ONE_SHARD, VNN, key};

const FILE: &[u8] = b"file";
const RANGE: ConditionId = ConditionId::BYTE_RANGE;

fn lock(offset: u64, length: u64) -> [u8; ByteRange::LEN] {
    ByteRange { handle: 1, offset, length, exclusive: true }.to_bytes()
}

fn append(condition: ConditionId, data: &[u8]) -> Op<&[u8]> {
    Op::Append { condition, data, checked_at: None }
}

fn remove(condition: ConditionId, data: &[u8]) -> Op<&[u8]> {
    Op::Remove { condition, data, piece: None }
}

/// An LTDB that the daemon is inside, in which `client` has locked each of `count` bytes.
fn with_locks(count: u64) -> (Ltdb, Client) {
    let mut ltdb = Ltdb::new(ONE_SHARD);
    let (client, mut pieces) = (ltdb.client(), Vec::new());
    for n in 0..count {
        let (owner, rsn, data) = (client.id, Rsn(n + 1), &lock(n, 1));
        pieces.extend(Pieces::pack([Piece { owner, rsn, ticket: 0, condition: RANGE, data }]));
    }
    let header = Header { dmaster: VNN, rsn: Rsn(count), ..Header::default() };
    ltdb.apply(FILE, Change::Edit(header, Edit::Pieces(pieces)));
    ltdb.enter(0);
    (ltdb, client)
}

/// Runs `call` as the daemon does, and returns what `inspect` makes of it, and the index's cost.
fn run<R>(ltdb: &mut Ltdb, call: &Call, inspect: impl FnOnce(&Record, &Step) -> R) -> (R, usize) {
    let (record, mut index) = ltdb.store.get_indexed(&key(FILE));
    let record = record.unwrap();
    let step = execute_indexed(&record, index.as_deref_mut(), call, Time::ZERO, &BuiltIn);
    let result = (inspect(&record, &step), index.map_or(0, |index| index.take_cost()));
    let change = step.change;
    ltdb.store.apply(&key(FILE), change);
    result
}

fn is_done(_: &Record, step: &Step) -> bool {
    matches!(step.verdict, Verdict::Done(_))
}

fn random_piece(rng: &mut Rng) -> (ConditionId, Vec<u8>) {
    let handle = rng.u64(..2);
    let (condition, mut data) = match rng.u8(..10) {
        0 => (ConditionId::UNIQUE, vec![rng.u8(..40)]),
        1 => (ConditionId::at_most(rng.u16(..4) * 4), vec![rng.u8(..2)]),
        2 => (ConditionId::ALWAYS, vec![0]),
        3 | 4 => {
            let (access, share) = ([0, 1, 2, 3, 0x1_0000][rng.usize(..5)], rng.u32(..16) | 1);
            (ConditionId::SHARE_MODE, ShareMode { handle, access, share }.to_bytes().into())
        }
        _ => {
            let offset = if rng.u8(..8) == 0 { u64::MAX - rng.u64(..4) } else { rng.u64(..300) };
            let length = [0, 1, 1, 2, 3, 20, 300][rng.usize(..7)];
            (RANGE, ByteRange { handle, offset, length, exclusive: rng.bool() }.to_bytes().into())
        }
    };
    // Long pieces make a record crowded while a pass over it is still quick.
    data.resize(700, 0);
    (condition, data)
}

#[test]
fn an_index_decides_as_a_pass_over_the_pieces_does() {
    let (mut rng, (mut ltdb, _)) = (Rng::with_seed(1), with_locks(1));
    let mut held: Vec<(ClientId, ConditionId, Vec<u8>, Rsn)> = Vec::new();
    let mut indexed = 0;
    for ticket in 0..15_000 {
        // The record swings between too few pieces for an index, and several times as many.
        let target = if ticket % 5000 < 4000 { 500 } else { 100 };
        let (mut client, (mut condition, mut data)) =
            (ClientId(rng.u64(7..9)), random_piece(&mut rng));
        let removes = rng.usize(..2 * target) < held.len();
        if removes && rng.u8(..8) > 0 {
            (client, condition, data, _) = held[rng.usize(..held.len())].clone();
        }
        let op = if removes { remove(condition, &data) } else { append(condition, &data) };
        let in_doubt = (rng.u8(..8) == 0).then_some(Rsn(0));
        let call = Call { db: DB, client, ticket, op, in_doubt };
        run(&mut ltdb, &call, |record, step| {
            indexed += usize::from(record.is_crowded());
            let pass = execute(record, &call, Time::ZERO, &BuiltIn);
            assert_eq!(step.change, pass.change);
            match (step.verdict, pass.verdict) {
                (Verdict::Blocked(Blocker::Conflict(Some(obstacle))), Verdict::Blocked(_)) => {
                    assert!(held.iter().any(|it| it.3 == obstacle.rsn) || obstacle.rsn == Rsn(1));
                    let alone = Record { pieces: &Pieces::pack([obstacle]), ..*record };
                    let verdict = execute(&alone, &call, Time::ZERO, &BuiltIn).verdict;
                    assert!(verdict == step.verdict || condition.limit().is_some());
                }
                (verdict, expected) => assert_eq!(verdict, expected),
            }
            match &step.change {
                Change::Edit(_, Edit::Append(new)) => {
                    held.push((client, condition, data.clone(), new.rsn))
                }
                Change::Edit(_, Edit::Cut(cut)) => {
                    let gone = Pieces(&record.pieces[cut.clone()]).next().unwrap();
                    held.retain(|it| it.3 != gone.rsn);
                }
                _ => {}
            }
        });
        if ticket % 100 == 0 {
            let image = ltdb.store.get(&key(FILE)).unwrap().image().copied();
            assert!(image.pieces().skip(1).map(|it| it.rsn).eq(held.iter().map(|it| it.3)));
            assert_eq!(image.pieces, Pieces::pack(image.pieces()), "a copy has no holes");
        }
    }
    assert!((5000..14_500).contains(&indexed), "{indexed} operations had an index");
}

#[test]
fn an_index_is_built_in_slices_and_then_saves_the_pass() {
    let (mut ltdb, client) = with_locks(20_000);
    let mut cost = |op: Op<&[u8]>| {
        let (done, cost) = run(&mut ltdb, &client.call(op), is_done);
        assert!(done);
        cost
    };
    let slices = (0..100).take_while(|&n| cost(remove(RANGE, &lock(n, 1))) > 0).count();
    assert!((10..30).contains(&slices), "{slices} slices");
    for n in 10_000..12_000 {
        assert!(cost(remove(RANGE, &lock(n, 1))) + cost(append(RANGE, &lock(n, 1))) < 4096);
    }
}

#[test]
fn a_request_for_a_whole_file_meets_few_obstacles_in_whichever_order_the_locks_go() {
    for backwards in [false, true] {
        let (mut ltdb, client) = with_locks(20_000);
        let whole = lock(0, u64::MAX);
        let (mut obstacle, mut tries) = (None, 0);
        for n in 0..4000 {
            let n = if backwards { 19_999 - n } else { n };
            run(&mut ltdb, &client.call(remove(RANGE, &lock(n, 1))), is_done);
            if obstacle.is_none_or(|rsn| rsn == Rsn(n + 1)) {
                tries += 1;
                (obstacle, _) = run(&mut ltdb, &client.call(append(RANGE, &whole)), |_, step| {
                    let Verdict::Blocked(Blocker::Conflict(it)) = step.verdict else { panic!() };
                    it.map(|piece| piece.rsn)
                });
            }
        }
        assert!(tries < 30, "{tries} tries");
    }
}

#[test]
fn the_bypass_reads_a_crowded_record_and_changes_it_once_it_has_shrunk() {
    let (mut ltdb, client) = with_locks(3000);
    let count = |ltdb: &mut Ltdb| {
        ltdb.store.leave();
        client.run(FILE, FETCH, |verdict| match verdict {
            Verdict::Read(image) => image.pieces().count(),
            other => panic!("a fetch came to {other:?}"),
        })
    };
    run(&mut ltdb, &client.call(remove(RANGE, &lock(0, 1))), is_done);
    assert_eq!(count(&mut ltdb), Some(2999));
    let (free, held) = (lock(0, 1), lock(1, 1));
    for op in [append(RANGE, &free), remove(RANGE, &held), Op::Delete] {
        assert_eq!(client.run(FILE, op, |_| ()), None);
    }

    ltdb.enter(0);
    (1..1000).for_each(|n| _ = run(&mut ltdb, &client.call(remove(RANGE, &lock(n, 1))), is_done));
    assert_eq!(count(&mut ltdb), Some(2000));
    assert!(client.succeeds(FILE, append(RANGE, &free)));
}

#[test]
fn a_large_record_keeps_its_pieces_and_its_key_as_it_grows_and_shrinks() {
    let (mut ltdb, client) = with_locks(0);
    let name = vec![b'k'; 4096];
    let (key, header) = (key(&name), Header { dmaster: VNN, ..Header::default() });
    let data: Vec<_> = (0..100).map(|n| vec![n; 50_000]).collect();
    let piece = |data| Piece { owner: client.id, rsn: Rsn(1), ticket: 0, condition: RANGE, data };
    data.iter().for_each(|it| ltdb.apply(&name, Change::Edit(header, Edit::Append(piece(it)))));
    for first in (0..100).step_by(10) {
        ltdb.for_each_record(|found, record| {
            assert!(found.bytes == FILE || found == key);
            assert!(found != key || record.pieces().map(|it| it.data).eq(&data[first..]));
        });
        ltdb.enter(0);
        ltdb.store.take_garbage(0);
        let places = ltdb.store.get(&key).unwrap().pieces().places_from(0).map(|it| it.1);
        let places: Vec<_> = places.take(10).collect();
        ltdb.store.cut(&key, header, &places);
    }
    assert!(ltdb.store.get(&key).unwrap().is_vacant() && ltdb.store.take_garbage(0));
}

#[test]
fn holes_do_not_count_against_the_largest_record() {
    let (mut ltdb, client) = with_locks(0);
    let (always, data) = (ConditionId::ALWAYS, vec![0; 1 << 20]);
    let mut refusal = |op| {
        let status = |_: &Record, step: &Step| match step.verdict {
            Verdict::Refused(status, _) => Some(status),
            _ => None,
        };
        run(&mut ltdb, &client.call(op), status).0
    };
    (0..16).for_each(|_| assert_eq!(refusal(append(always, &data)), None));
    assert_eq!(refusal(append(always, b"x")), Some(Status::TOO_LARGE));
    assert_eq!([refusal(remove(always, &data)), refusal(append(always, &data))], [None; 2]);
    assert_eq!(refusal(append(always, b"x")), Some(Status::TOO_LARGE));
}
