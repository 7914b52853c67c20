//! Reads and writes whole tdb files without mutexes, in which Samba keeps persistent databases.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, O_NONBLOCK, flock};

use super::error::Error;
use super::file::byte_lock;
use super::format::{self, FREE, LIVE, Record, chain_link, header};
use super::hash;

/// Keys and their data.
pub type Records = BTreeMap<Vec<u8>, Vec<u8>>;

const CUT_SHORT: Error = Error::Damaged("it was cut short");

/// Reads all records as of one moment, or fails if one of them may be missing. The format has no
/// checksums, so damage inside a record's data goes unnoticed.
pub fn read(path: &Path) -> Result<Records, Error> {
    // Without the flag, opening a pipe would wait for a writer.
    let file = File::options().read(true).custom_flags(O_NONBLOCK).open(path).map_err(Error::Io)?;
    let found = file.metadata().map_err(Error::Io)?;
    if !found.is_file() || found.len() > u32::MAX.into() {
        return Err(Error::invalid("it is not a tdb file"));
    }
    // A writer locks bytes from just before the table of chains on.
    let all_records = flock { l_len: 0, ..byte_lock(F_RDLCK, format::FREE_LIST - 4) };
    if let Err(Errno::EAGAIN | Errno::EACCES) = fcntl(&file, FcntlArg::F_OFD_SETLK(&all_records)) {
        return Err(Error::invalid("another program is writing to it"));
    }
    let mut bytes = Vec::new();
    file.take(u32::MAX.into()).read_to_end(&mut bytes).map_err(Error::Io)?;
    Image(&bytes).records()
}

/// A file's bytes.
struct Image<'a>(&'a [u8]);

impl Image<'_> {
    fn bytes(&self, offset: u32, len: u32) -> Result<&[u8], Error> {
        self.0.get(offset as usize..).and_then(|rest| rest.get(..len as usize)).ok_or(CUT_SHORT)
    }

    fn words<const N: usize>(&self, offset: u32) -> Result<[u32; N], Error> {
        let words = self.bytes(offset, 4 * N as u32)?.as_chunks().0;
        Ok(std::array::from_fn(|index| u32::from_ne_bytes(words[index])))
    }

    /// Checks the header, and returns the number of chains.
    fn chains(&self) -> Result<u32, Error> {
        if !self.0.starts_with(format::SIGNATURE) {
            return Err(Error::invalid("it is not a tdb file"));
        }
        let [version, chains, variant] = self.words(header::VERSION)?;
        if version == format::VERSION.swap_bytes() {
            Err(Error::invalid("it is from a machine with another byte order"))
        } else if version != format::VERSION {
            Err(Error::invalid("it has an unknown version of the tdb format"))
        } else if variant == format::VARIANT_WITH_FEATURES && self.words(header::FEATURES)? != [0] {
            Err(Error::invalid("it has mutexes, so it holds no persistent database"))
        } else if chains == 0 || u64::from(chain_link(0)) + 4 * u64::from(chains) > self.len() {
            Err(Error::Damaged("its table of chains does not fit it"))
        } else {
            Ok(chains)
        }
    }

    fn len(&self) -> u64 {
        self.0.len() as u64
    }

    fn hash(&self) -> Result<fn(&[u8]) -> u32, Error> {
        match self.words(header::HASH_SAMPLES)? {
            samples if samples == format::hash_samples(hash::jenkins) => Ok(hash::jenkins),
            // The oldest files have no samples.
            [0, 0] => Ok(hash::original),
            samples if samples == format::hash_samples(hash::original) => Ok(hash::original),
            _ => Err(Error::invalid("it has an unknown hash function")),
        }
    }

    /// Finds the records that are not free, by their offsets, without following a link.
    fn scan(&self, mut offset: u32) -> Result<BTreeMap<u32, Record>, Error> {
        let ([undo_area], mut found) = (self.words(header::UNDO_AREA)?, BTreeMap::new());
        if undo_area != 0 && self.words::<6>(undo_area)?[5] == format::UNFINISHED {
            let why = "it has an unfinished transaction, which `tdbtool FILE check` will undo";
            return Err(Error::invalid(why));
        }
        while let Ok(head) = self.words(offset) {
            let size = match (Record::decode(offset, head), head) {
                // An undo area, the header's or an abandoned one, holds old copies of records.
                (_, [0, room, _, _, 0, 0]) if room > 0 => room.saturating_add(Record::HEAD),
                (Ok(record), _) => {
                    found.extend((record.state != FREE).then_some((offset, record)));
                    record.size()
                }
                // A writer that died while it grew the file has left bytes that are no record.
                (Err(_), _) => 4,
            };
            self.bytes(offset, size)?;
            offset += size;
        }
        Ok(found)
    }

    fn records(&self) -> Result<Records, Error> {
        let (chains, hash) = (self.chains()?, self.hash()?);
        let (mut unvisited, mut records) = (self.scan(chain_link(chains))?, Records::new());
        for chain in 0..chains {
            let [mut offset] = self.words(chain_link(chain))?;
            while offset != 0 {
                let record = (unvisited.remove(&offset)).ok_or(Error::Damaged(
                    "a link leads to no record, or to one for a second time",
                ))?;
                let key = self.bytes(record.key_offset(), record.key_len)?;
                if record.state == LIVE {
                    if record.hash != hash(key) || record.hash % chains != chain {
                        return Err(Error::Damaged("a key does not match its hash or its chain"));
                    }
                    let data = self.bytes(record.data_offset(), record.data_len)?;
                    records.entry(key.into()).or_insert_with(|| data.into());
                }
                offset = record.next;
            }
        }
        if unvisited.values().any(|record| record.state == LIVE) {
            return Err(Error::Damaged("a record is in no chain"));
        }
        Ok(records)
    }
}

/// The bytes of a file with these records, and with the hash function that Samba would give it.
pub fn encode(records: &Records) -> Result<Vec<u8>, Error> {
    // The number never changes, so it allows for a database that will grow.
    let chains = records.len().clamp(10_000, 1 << 20) as u32 | 1;
    let mut bytes = format::new_header(chains, hash::original, 0);
    bytes.resize(chain_link(chains) as usize, 0);
    for (key, data) in records {
        let room = (key.len() + data.len()).next_multiple_of(4) + Record::TAIL as usize;
        if u32::try_from(bytes.len() + Record::HEAD as usize + room).is_err() {
            return Err(Error::invalid("a tdb file holds less than 4 GiB"));
        }
        let (offset, hash) = (bytes.len() as u32, hash::original(key));
        let link = &mut bytes.as_chunks_mut().0[chain_link(hash % chains) as usize / 4];
        let next = u32::from_ne_bytes(std::mem::replace(link, offset.to_ne_bytes()));
        let [room, key_len, data_len] = [room, key.len(), data.len()].map(|len| len as u32);
        let record = Record { offset, next, room, key_len, data_len, hash, state: LIVE };
        for part in [record.encode().map(u32::to_ne_bytes).as_flattened(), key, data] {
            bytes.extend_from_slice(part);
        }
        bytes.resize((record.end() - Record::TAIL) as usize, 0);
        bytes.extend(record.size().to_ne_bytes());
    }
    Ok(bytes)
}
