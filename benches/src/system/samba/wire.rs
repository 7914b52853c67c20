//! Requests to Samba's daemon over its Unix socket. Numbers are in the machine's own byte order.

use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::system::common::ANSWER_TIMEOUT;

const MAGIC: u32 = u32::from_be_bytes(*b"CTDB");
const VERSION: u32 = 1;
const THIS_NODE: u32 = 0xf000_0001;
const HEADER: usize = 32;
/// The kinds of request. A reply's kind is that of its request plus one.
const CALL: u32 = 0;
const CONTROL: u32 = 7;

#[derive(Clone, Copy, Debug)]
pub enum Control {
    DatabasePath = 4,
    Attach = 18,
    NodeNumber = 35,
    AllowReadOnly = 129,
    OpenFlags = 149,
}

/// What a call asks the daemon to do with a record.
#[derive(Clone, Copy)]
pub enum Call {
    /// Make this node the record's DMASTER, and revoke the read-only copies.
    Migrate,
    /// Return the record's data.
    Fetch,
    /// Return the record's data, and leave a read-only copy on this node.
    FetchCopy,
}

pub struct Wire {
    stream: BufReader<UnixStream>,
    buffer: Vec<u8>,
    request: u32,
}

/// The number at `index`, counting in 32-bit words.
#[inline]
pub fn word(bytes: &[u8], index: usize) -> Option<u32> {
    bytes.as_chunks().0.get(index).copied().map(u32::from_ne_bytes)
}

impl Wire {
    pub fn connect(socket: &Path) -> Result<Self> {
        let stream = UnixStream::connect(socket).with_context(|| format!("{socket:?}"))?;
        stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        Ok(Self { stream: BufReader::new(stream), buffer: Vec::new(), request: 0 })
    }

    /// Returns the reply's status, which for some controls is the answer, and its data.
    pub fn control(&mut self, control: Control, data: &[u8]) -> Result<(u32, &[u8])> {
        // Padding, a server id of two words, a client id and flags are all unused.
        let fields = [control as u32, 0, 0, 0, 0, 0, data.len() as u32];
        self.exchange(CONTROL, &fields, data, 3).with_context(|| format!("control {control:?}"))
    }

    pub fn call(&mut self, call: Call, db: u32, key: &[u8]) -> Result<&[u8]> {
        const NOTHING: u32 = 0xff00_0001;
        const FETCH: u32 = 0xff00_0002;
        const MIGRATE_AT_ONCE: u32 = 1;
        const WANT_READ_ONLY: u32 = 4;
        let (flags, function) = match call {
            Call::Migrate => (MIGRATE_AT_ONCE, NOTHING),
            Call::Fetch => (0, FETCH),
            Call::FetchCopy => (WANT_READ_ONLY, FETCH),
        };
        let fields = [flags, db, function, 0, key.len() as u32, 0];
        Ok(self.exchange(CALL, &fields, key, 2)?.1)
    }

    /// Sends a request, and returns the reply's status and data. The reply has `skip` words before
    /// its data. The first two are the status and the data's length.
    fn exchange(
        &mut self,
        kind: u32,
        fields: &[u32],
        data: &[u8],
        skip: usize,
    ) -> Result<(u32, &[u8])> {
        self.request = self.request.wrapping_add(1);
        let length = (HEADER + size_of_val(fields) + data.len()) as u32;
        let header = [length, MAGIC, VERSION, 0, kind, THIS_NODE, 0, self.request];
        self.buffer.clear();
        self.buffer.extend(header.iter().chain(fields).flat_map(|word| word.to_ne_bytes()));
        self.buffer.extend_from_slice(data);
        self.stream.get_mut().write_all(&self.buffer)?;

        let mut header = [0; HEADER];
        self.stream.read_exact(&mut header).context("the daemon does not answer")?;
        let [length, answers, request] = [0, 4, 7].map(|at| word(&header, at).unwrap_or(0));
        ensure!((answers, request) == (kind + 1, self.request), "the reply is to something else");
        self.buffer.resize((length as usize).saturating_sub(HEADER), 0);
        self.stream.read_exact(&mut self.buffer)?;
        let reply = word(&self.buffer, 0).zip(word(&self.buffer, 1)).and_then(|(status, size)| {
            Some((status, self.buffer.get(4 * skip..)?.get(..size as usize)?))
        });
        let (status, data) = reply.context("the reply is cut short")?;
        ensure!(status.cast_signed() >= 0, "the daemon refuses, with {}", status.cast_signed());
        Ok((status, data))
    }
}
