//! The names that release 0.1.0 gave to methods and constants that have since been renamed.
//!
//! Old names of types and free items are hidden re-exports in their own modules.

use ctdb_protocol::{ClientId, Incarnation, KeyHash};

use crate::condition::{ByteRange, ShareMode};
use crate::memory::MemoryStore;
use crate::persistent::{AccessList, ControlPage, Table};
use crate::record::{Change, Flags, Key, Record};
use crate::shared::SharedStore;

#[doc(hidden)]
impl Flags {
    pub const ATTENDED: Self = Self::PINNED;
}

#[doc(hidden)]
impl ShareMode {
    pub const NAME: usize = Self::ID_LEN;

    #[inline]
    pub fn read(data: &[u8]) -> Option<Self> {
        Self::from_bytes(data)
    }
}

#[doc(hidden)]
impl ByteRange {
    pub const NAME: usize = Self::ID_LEN;

    #[inline]
    pub fn read(data: &[u8]) -> Option<Self> {
        Self::from_bytes(data)
    }
}

#[doc(hidden)]
impl MemoryStore {
    pub fn peek(&self, key: &Key) -> Option<Record<'_>> {
        self.client_get(key)
    }

    pub fn poke(&mut self, key: &Key, change: Change<'_>) {
        self.client_apply(key, change);
    }

    pub fn occupy(&mut self, key: &Key) {
        self.client_enter(key);
    }

    pub fn vacate(&mut self, key: &Key) {
        self.client_leave(key);
    }
}

#[doc(hidden)]
impl SharedStore {
    pub fn seat(&mut self, client: ClientId) -> Option<u32> {
        self.assign_client_slot(client)
    }

    pub fn died(&mut self, client: ClientId) {
        self.clean_up_after(client);
    }
}

#[doc(hidden)]
impl ControlPage {
    pub fn begin(&self, incarnation: Incarnation) {
        self.begin_incarnation(incarnation);
    }

    pub fn hold(&self, key: Option<KeyHash>) {
        self.block_reads(key);
    }

    pub fn release(&self) {
        self.unblock_reads();
    }
}

#[doc(hidden)]
impl Table {
    pub fn readers(&self) -> &AccessList {
        self.access_list()
    }

    pub fn check(&self) -> std::io::Result<()> {
        self.check_length()
    }
}
