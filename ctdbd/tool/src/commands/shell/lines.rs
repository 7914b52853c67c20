//! Reads lines of UTF-8 or UTF-16 from a stream, and returns each as soon as it is complete.

use std::io::{self, BufRead, Bytes};

use ctdb_protocol::text;
use libctdb::{MAX_KEY, MAX_RECORD};

use super::error::LineError;

/// The longest line: room for the largest key and value, with every byte written as `\xHH`.
pub(crate) const MAX_LINE: usize = 4 * (MAX_KEY + MAX_RECORD) + 4096;
// The byte-order marks, which also name the encodings.
const UTF8: &[u8] = b"\xef\xbb\xbf";
const UTF16_LE: &[u8] = b"\xff\xfe";
const UTF16_BE: &[u8] = b"\xfe\xff";

pub(crate) struct Lines<R> {
    input: io::Chain<io::Cursor<Vec<u8>>, R>,
    /// The byte-order mark of the stream's encoding, whether or not it came with one.
    bom: &'static [u8],
    /// The longest line, in code units.
    limit: usize,
    after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    /// Waits for the first two bytes, which show the encoding. No command is shorter.
    pub(crate) fn new(mut input: R, limit: usize) -> io::Result<Self> {
        let start = io::Read::bytes(&mut input).take(2).collect::<io::Result<Vec<u8>>>()?;
        let bom = match start[..] {
            [0xff, 0xfe] | [1..0x80, 0] => UTF16_LE,
            [0xfe, 0xff] | [0, 1..0x80] => UTF16_BE,
            _ => UTF8,
        };
        let input = io::Read::chain(io::Cursor::new(start), input);
        Ok(Self { input, bom, limit, after_cr: false })
    }

    /// Reads the next line, without its end. Returns `None` when the stream has ended.
    pub(crate) fn read(&mut self) -> io::Result<Option<Result<String, LineError>>> {
        let width = if self.bom == UTF8 { 1 } else { 2 };
        let (mut line, mut too_long) = (Vec::new(), false);
        let mut bytes = io::Read::bytes(&mut self.input);
        loop {
            let start = line.len();
            if !take(&mut bytes, width, &mut line)? {
                if line.is_empty() {
                    return Ok(None);
                }
                break;
            }
            let ascii = match (self.bom, &line[start..]) {
                (UTF8, &[byte]) | (UTF16_LE, &[byte, 0]) | (UTF16_BE, &[0, byte]) => byte,
                _ => 0,
            };
            let after_cr = std::mem::replace(&mut self.after_cr, ascii == b'\r');
            match ascii {
                b'\n' if after_cr => line.truncate(start),
                b'\n' | b'\r' => {
                    line.truncate(start);
                    break;
                }
                _ if start == self.limit * width => {
                    line.truncate(start);
                    too_long = true;
                }
                _ => {}
            }
        }
        if too_long {
            return Ok(Some(Err(LineError::TooLong(self.limit))));
        }
        // Each line is decoded behind the stream's byte-order mark, so its content cannot change
        // the encoding.
        if !line.starts_with(self.bom) {
            line.splice(..0, self.bom.iter().copied());
        }
        Ok(Some(text::decode(&line).map_err(|error| LineError::NotText(error.fault))))
    }
}

/// Moves `count` bytes to `line`, and tells whether there were that many.
fn take(bytes: &mut Bytes<impl BufRead>, count: usize, line: &mut Vec<u8>) -> io::Result<bool> {
    for _ in 0..count {
        let Some(byte) = bytes.next() else { return Ok(false) };
        line.push(byte?);
    }
    Ok(true)
}
