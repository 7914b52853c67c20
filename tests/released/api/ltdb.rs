//! The released items of `ltdb`.

use std::borrow::Cow;
use std::fmt::Debug;
use std::ops::{ControlFlow, Range};

use ctdb_protocol::message::{Op, Status};
use ctdb_protocol::vnnmap::Span;
use ctdb_protocol::{
    ClientId, ConditionId, DbId, FastMap, Image, KeyHash, NodeSet, Piece, Pieces, Rsn, Time, Vnn,
};
use ltdb::{
    Blocker, Call, Change, Cursor, Edit, Flags, Guard, Header, Key, Lock, MemoryStore, Record,
    Step, Store, Verdict, View, bypass, execute, find_piece,
};

use crate::declare::{Stub, any};

released! {
    fn bypass(&View, Time, &Key<'_>, Option<Record<'_>>, &Call<'_>, &Stub) -> Option<Step<'_, '_>>;
    fn execute(&Record<'_>, &Call<'_>, Time, &Stub) -> Step<'_, '_>;
    fn find_piece(&Record<'_>, ClientId, ConditionId, &[u8], Option<u32>) -> Option<(Piece<'_>,
        Range<usize>)>;

    enum Blocker<'_> { Lock(Lock), Conflict(Option<Piece<'_>>), Unchanged, Lent(NodeSet) }
    traits Blocker<'_>: Copy, Debug, Eq, Send, Sync;

    struct Call<'_> {
        db: DbId, client: ClientId, ticket: u32, op: Op<&[u8]>, in_doubt: Option<Rsn>,
    }
    traits Call<'_>: Copy, Debug, Send, Sync;

    enum Change<'_> { None, Header(Header), Edit(Header, Edit<'_>), Remove }
    traits Change<'_>: Clone, Debug, Eq, Send, Sync;
    impl Change<'_> {
        fn replace(Header, Image<&[u8]>) -> Self;
        fn header_mut(&mut Self) -> Option<&mut Header>;
    }

    traits Cursor: Clone, Debug, Default, From<Vec<u8>>, Send, Sync;
    impl Cursor {
        fn is_start(&Self) -> bool;
    }

    enum Edit<'_> {
        Replace { value: Option<&[u8]>, pieces: &[u8] }, Pieces(Vec<u8>), Append(Piece<'_>),
        Cut(Range<usize>),
    }
    traits Edit<'_>: Clone, Debug, Eq, Send, Sync;
    impl Edit<'_> {
        fn result(&Self, &Record<'_>) -> (Option<&[u8]>, Cow<'_, [u8]>);
    }

    struct Flags(u8);
    traits Flags: Copy, Debug, Default, Eq, Send, Sync;
    impl Flags {
        const ATTENDED: Self;
        const IDLE: Self;
        const READ_COPY: Self;
        const UNREAD: Self;
        const FETCHED: Self;
        const POPULAR: Self;
        fn has(Self, Self) -> bool;
        fn set(&mut Self, Self, bool);
    }

    enum Guard { Free, Locked(Lock), Lent(NodeSet) }
    traits Guard: Copy, Debug, Default, Eq, Send, Sync;
    impl Guard {
        fn is_free(&Self, Time) -> bool;
    }

    struct Header {
        rsn: Rsn, base: Rsn, dmaster: Vnn, laccessor: Vnn, lacount: u16, flags: Flags, guard: Guard,
    }
    traits Header: Copy, Debug, Default, Eq, Send, Sync;

    struct Key<'_> { db: DbId, bytes: &[u8], hash: KeyHash }
    traits Key<'_>: Copy, Debug, Eq, Send, Sync;
    impl Key<'_> {
        fn new(DbId, &[u8]) -> Self;
        fn shard(&Self, usize) -> usize;
    }

    struct Lock { client: ClientId, ticket: u32, deadline: Time }
    traits Lock: Copy, Debug, Eq, Send, Sync;

    struct MemoryStore { view: View, full: bool, held: FastMap<ClientId, i64>, .. }
    traits MemoryStore: Debug, Store, Send, Sync;
    impl MemoryStore {
        fn new(usize) -> Self;
        fn peek(&Self, &Key<'_>) -> Option<Record<'_>>;
        fn poke(&mut Self, &Key<'_>, Change<'_>);
        fn occupy(&mut Self, &Key<'_>);
        fn vacate(&mut Self, &Key<'_>);
        fn records(&Self) -> dyn Iterator<Item = (Key<'_>, Record<'_>)>;
    }

    struct Record<'_> { header: Header, value: Option<&[u8]>, pieces: &[u8] }
    traits Record<'_>: Copy, Debug, Default, Eq, Send, Sync;
    impl Record<'_> {
        fn image(&Self) -> Image<&[u8]>;
        fn pieces(&Self) -> Pieces<'_>;
        fn is_vacant(&Self) -> bool;
        fn retain(&Self, Header, fn(&Piece<'_>) -> bool) -> Change<'static>;
        fn merge(&Self, Image<&[u8]>) -> Change<'_>;
    }

    struct Step<'_, '_> { change: Change<'_>, verdict: Verdict<'_> }
    traits Step<'_, '_>: Debug, Send, Sync;

    enum Verdict<'_> {
        Read(Image<&[u8]>), Done(Rsn), Blocked(Blocker<'_>), Refused(Status, &'static str),
    }
    traits Verdict<'_>: Copy, Debug, Eq, Send, Sync;

    struct View { lease: Time, vnn: Vnn, span: Span, floor: Rsn }
    traits View: Copy, Debug, Default, Eq, Send, Sync;
    impl View {
        fn owned(&Self, &Key<'_>, Option<Record<'_>>) -> Option<Record<'_>>;
    }
}

impl Store for Stub {
    fn shards(&self) -> usize {
        any()
    }
    fn try_enter(&mut self, _: usize, _: Time) -> bool {
        any()
    }
    fn leave(&mut self) {}
    fn get(&mut self, _: &Key<'_>) -> Option<Record<'_>> {
        any()
    }
    fn apply(&mut self, _: &Key<'_>, _: Change<'_>) {}
    fn has_room(&mut self, _: usize) -> bool {
        any()
    }
    fn scan(
        &mut self,
        _: &mut Cursor,
        _: impl FnMut(Key<'_>, &mut Record<'_>) -> ControlFlow<()>,
    ) -> bool {
        any()
    }
    fn take_garbage(&mut self, _: usize) -> bool {
        any()
    }
    fn show(&mut self, _: View) {}
    fn dismiss(&mut self, _: ClientId) -> i64 {
        any()
    }
}
