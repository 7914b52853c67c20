//! As much of an SMB 3.0.2 client as the workloads need. MS-SMB2 has the layouts.

use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::BufMut;

use super::ntlm::{self, Account, utf16};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const HEADER_LEN: usize = 64;

// The statuses that are no failure: an interim answer, half a login, and the end of a directory.
const PENDING: u32 = 0x103;
const MORE_PROCESSING: u32 = 0xc000_0016;
const NO_MORE_FILES: u32 = 0x8000_0006;

#[derive(Clone, Copy, Debug)]
enum Command {
    Negotiate = 0,
    SessionSetup = 1,
    TreeConnect = 3,
    Create = 5,
    Close = 6,
    Read = 8,
    Lock = 10,
    QueryDirectory = 14,
    OplockBreak = 18,
}

/// How a name is opened. It is created if it is missing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Open {
    File,
    FileWithOplock,
    Directory,
}

pub type Handle = [u8; 16];

/// One connection, with one session and one share.
pub struct Client {
    stream: BufReader<TcpStream>,
    /// The last packet that was received.
    packet: Vec<u8>,
    message: u64,
    session: u64,
    tree: u32,
}

/// A request's fixed part of `len` bytes, with `fields` at their offsets, and then `tail`.
fn body(len: usize, fields: &[(usize, &[u8])], tail: &[u8]) -> Vec<u8> {
    // The size that a request states for itself is odd if it has a tail.
    let mut body = vec![0; len];
    body[0] = len as u8 + u8::from(!tail.is_empty());
    fields.iter().for_each(|&(at, field)| body[at..][..field.len()].copy_from_slice(field));
    [&body, tail].concat()
}

/// The offset and the length of a tail that follows a fixed part of `len` bytes.
fn place(len: usize, tail: &[u8]) -> Vec<u8> {
    [HEADER_LEN + len, tail.len()].map(|it| (it as u16).to_le_bytes()).concat()
}

impl Client {
    pub fn connect(address: SocketAddr, share: &str, account: &Account) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true).and_then(|()| stream.set_read_timeout(Some(ANSWER_TIMEOUT)))?;
        let (stream, packet) = (BufReader::new(stream), Vec::new());
        let mut client = Self { stream, packet, message: 0, session: 0, tree: 0 };

        // One dialect, signing enabled but not required, and a GUID of the client's own.
        let guid = fastrand::u128(..).to_le_bytes();
        let negotiate = body(36, &[(2, &[1, 0, 1]), (12, &guid)], &[]);
        client.call(Command::Negotiate, &[negotiate, 0x302u16.to_le_bytes().into()].concat())?;
        let setup = |token: &[u8]| body(24, &[(3, &[1]), (12, &place(24, token))], token);
        client.call(Command::SessionSetup, &setup(&ntlm::negotiate()))?;
        client.session = u64::from_le_bytes(client.field(40)?);
        let challenge = client.packet.get(HEADER_LEN + 8..).unwrap_or_default();
        client.call(Command::SessionSetup, &setup(&ntlm::authenticate(account, challenge)?))?;
        let path = utf16(&format!(r"\\{}\{share}", address.ip()));
        client.call(Command::TreeConnect, &body(8, &[(4, &place(8, &path))], &path))?;
        client.tree = u32::from_le_bytes(client.field(36)?);
        Ok(client)
    }

    pub fn open(&mut self, name: &str, how: Open) -> Result<Handle> {
        self.begin_open(name, how)?;
        self.finish_open()
    }

    /// Asks for `name` to read and write, and shares it in every way.
    pub fn begin_open(&mut self, name: &str, how: Open) -> Result<()> {
        let (path, oplock) = (utf16(&name.replace('/', r"\")), how == Open::FileWithOplock);
        let fields: [(usize, &[u8]); 7] = [
            (3, &[if oplock { 9 } else { 0 }]),
            (4, &[2]),
            (24, &0x12_019f_u32.to_le_bytes()),
            (32, &[7]),
            (36, &[3]),
            (40, &[if how == Open::Directory { 1 } else { 0x40 }]),
            (44, &place(56, &path)),
        ];
        self.send(Command::Create, &body(56, &fields, &path))
    }

    pub fn finish_open(&mut self) -> Result<Handle> {
        self.receive(Command::Create)?;
        self.field(HEADER_LEN + 64)
    }

    pub fn await_oplock_break(&mut self) -> Result<()> {
        self.receive(Command::OplockBreak).map(drop)
    }

    pub fn close(&mut self, handle: &Handle) -> Result<()> {
        self.call(Command::Close, &body(24, &[(8, handle)], &[])).map(drop)
    }

    pub fn read_first_byte(&mut self, handle: &Handle) -> Result<()> {
        self.call(Command::Read, &body(48, &[(4, &[1]), (16, handle)], &[0])).map(drop)
    }

    /// Waits for an exclusive lock on the first byte, or releases it.
    pub fn lock_first_byte(&mut self, handle: &Handle, lock: bool) -> Result<()> {
        let flags = [if lock { 2 } else { 4 }];
        let fields: [(usize, &[u8]); 4] = [(2, &[1]), (8, handle), (32, &[1]), (40, &flags)];
        self.call(Command::Lock, &body(48, &fields, &[])).map(drop)
    }

    /// Reads all entries of a directory, with their times and ids.
    pub fn list(&mut self, handle: &Handle) -> Result<()> {
        let (pattern, room) = (utf16("*"), (64u32 << 10).to_le_bytes());
        let query = |restart: bool| {
            let (kind, place) = ([37, restart.into()], place(32, &pattern));
            body(32, &[(2, &kind), (8, handle), (24, &place), (28, &room)], &pattern)
        };
        let mut restart = true;
        while self.call(Command::QueryDirectory, &query(restart))? != NO_MORE_FILES {
            restart = false;
        }
        Ok(())
    }

    fn call(&mut self, command: Command, body: &[u8]) -> Result<u32> {
        self.send(command, body)?;
        self.receive(command)
    }

    fn send(&mut self, command: Command, body: &[u8]) -> Result<()> {
        let mut packet = Vec::with_capacity(4 + HEADER_LEN + body.len());
        packet.put_u32((HEADER_LEN + body.len()) as u32);
        packet.put_slice(b"\xfeSMB");
        // The header's size, one credit spent, no status, the command, and two credits wanted.
        [HEADER_LEN as u16, 1, 0, 0, command as u16, 2]
            .into_iter()
            .for_each(|it| packet.put_u16_le(it));
        packet.put_bytes(0, 8);
        packet.put_u64_le(self.message);
        packet.put_bytes(0, 4);
        packet.put_u32_le(self.tree);
        packet.put_u64_le(self.session);
        packet.put_bytes(0, 16);
        packet.put_slice(body);
        self.message += 1;
        Ok(self.stream.get_mut().write_all(&packet)?)
    }

    /// Waits for the final answer to `command`, and returns its status.
    fn receive(&mut self, command: Command) -> Result<u32> {
        loop {
            let mut len = [0; 4];
            self.stream
                .read_exact(&mut len)
                .with_context(|| format!("no answer to {command:?}"))?;
            // The first byte is not part of the length.
            self.packet.resize(u32::from_be_bytes(len) as usize & 0xff_ffff, 0);
            self.stream.read_exact(&mut self.packet)?;
            let (status, answered) = (u32::from_le_bytes(self.field(8)?), self.field(12)?);
            ensure!(
                answered == (command as u16).to_le_bytes(),
                "another packet came for {command:?}"
            );
            match status {
                PENDING => {}
                0 | MORE_PROCESSING | NO_MORE_FILES => return Ok(status),
                _ => anyhow::bail!("{command:?} has failed with the status {status:#010x}"),
            }
        }
    }

    fn field<const LEN: usize>(&self, at: usize) -> Result<[u8; LEN]> {
        let field = self.packet.get(at..).and_then(<[u8]>::first_chunk);
        field.copied().context("smbd has sent a short packet")
    }
}
