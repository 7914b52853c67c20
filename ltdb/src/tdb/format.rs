//! The layout of a tdb file. Numbers are `u32` in host order, and offsets count from the header
//! that the table of chains follows.

use super::error::Error;

pub const SIGNATURE: &[u8] = b"TDB file\n\0";
pub const VERSION: u32 = 0x2601_196d;

/// The offsets of the header's fields.
pub mod header {
    pub const VERSION: u32 = 32;
    pub const CHAINS: u32 = 36;
    pub const VARIANT: u32 = 40;
    /// Where a transaction saves what it overwrites, or 0.
    pub const UNDO_AREA: u32 = 44;
    pub const SEQUENCE: u32 = 48;
    /// Two hashes of known keys, which tell the file's hash function.
    pub const HASH_SAMPLES: u32 = 52;
    pub const FEATURES: u32 = 60;
    pub const MUTEX_AREA: u32 = 64;
    pub const LEN: u32 = 168;
}

/// The variant of a file whose header has a field of features.
pub const VARIANT_WITH_FEATURES: u32 = 0x0bad_1a52;
pub const FEATURE_MUTEXES: u32 = 1;

/// The link to the first free record.
pub const FREE_LIST: u32 = header::LEN;

/// The link to a chain's first record. With the number of chains, this gives the table's end.
pub const fn chain_link(chain: u32) -> u32 {
    FREE_LIST + 4 + 4 * chain
}

/// The states of a record. A dead one is deleted, but still in its chain.
pub const LIVE: u32 = 0x2601_1999;
pub const DEAD: u32 = 0xfee1_dead;
pub const FREE: u32 = !LIVE;
/// The state of the undo area while a transaction is being written.
pub const UNFINISHED: u32 = 0xf53b_c0e7;

/// The start of a record. The key, the data and spare room follow. A record's last word, its
/// tail, repeats its size, so that the record after it can find it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Record {
    /// Where the record is. That is also where its link to the next one is.
    pub offset: u32,
    pub next: u32,
    /// The number of bytes after the head, with the tail.
    pub room: u32,
    pub key_len: u32,
    pub data_len: u32,
    pub hash: u32,
    pub state: u32,
}

impl Record {
    pub const HEAD: u32 = 24;
    pub const TAIL: u32 = 4;
    pub const ROOM_FIELD: u32 = 4;
    pub const DATA_LEN_FIELD: u32 = 12;
    pub const STATE_FIELD: u32 = 20;

    /// Decodes a head. The record's own lengths agree, but it may reach beyond the file.
    pub fn decode(offset: u32, words: [u32; 6]) -> Result<Self, Error> {
        let [next, room, key_len, data_len, hash, state] = words;
        let record = Self { offset, next, room, key_len, data_len, hash, state };
        let end = offset.checked_add(Self::HEAD).and_then(|key| key.checked_add(room));
        if ![LIVE, DEAD, FREE].contains(&state) {
            Err(Error::Damaged("a link leads to something that is no record"))
        } else if end.is_none() || room < Self::TAIL || !room.is_multiple_of(4) {
            Err(Error::Damaged("a record has an impossible size"))
        } else if state != FREE && !record.fits(data_len as usize) {
            Err(Error::Damaged("a record's key and data are longer than the record"))
        } else {
            Ok(record)
        }
    }

    pub fn encode(&self) -> [u32; 6] {
        [self.next, self.room, self.key_len, self.data_len, self.hash, self.state]
    }

    /// Whether the record has room for its key and this much data.
    pub fn fits(&self, data_len: usize) -> bool {
        u64::from(self.key_len) + data_len as u64 + u64::from(Self::TAIL) <= u64::from(self.room)
    }

    pub fn key_offset(&self) -> u32 {
        self.offset + Self::HEAD
    }

    pub fn data_offset(&self) -> u32 {
        self.key_offset() + self.key_len
    }

    pub fn size(&self) -> u32 {
        Self::HEAD + self.room
    }

    pub fn end(&self) -> u32 {
        self.offset + self.size()
    }
}

/// What a header holds at `HASH_SAMPLES` in a file with this hash function.
pub fn hash_samples(hash: fn(&[u8]) -> u32) -> [u32; 2] {
    [hash(SIGNATURE), hash(&LIVE.to_ne_bytes())]
}

/// The header of a new file. `mutex_area` is 0 in a file without mutexes.
pub fn new_header(chains: u32, hash: fn(&[u8]) -> u32, mutex_area: u32) -> Vec<u8> {
    let mut bytes = SIGNATURE.to_vec();
    bytes.resize(header::LEN as usize, 0);
    let mut set = |offset: u32, value: u32| {
        bytes[offset as usize..][..4].copy_from_slice(&value.to_ne_bytes());
    };
    let samples = hash_samples(hash);
    set(header::VERSION, VERSION);
    set(header::CHAINS, chains);
    set(header::HASH_SAMPLES, samples[0]);
    set(header::HASH_SAMPLES + 4, samples[1]);
    if mutex_area != 0 {
        set(header::VARIANT, VARIANT_WITH_FEATURES);
        set(header::FEATURES, FEATURE_MUTEXES);
        set(header::MUTEX_AREA, mutex_area);
    }
    bytes
}

/// Notices that a list runs in a circle, within three times the steps that it takes to close it.
#[derive(Default)]
pub struct CircleCheck {
    steps: u64,
    marked: u32,
}

impl CircleCheck {
    pub fn visit(&mut self, offset: u32) -> Result<(), Error> {
        if offset == self.marked {
            return Err(Error::Damaged("a list of records runs in a circle"));
        }
        self.steps += 1;
        if self.steps.is_power_of_two() {
            self.marked = offset;
        }
        Ok(())
    }
}
