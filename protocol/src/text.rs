//! Decodes the files that people edit, however their editor saved them, and quotes from them.

use std::fmt;
use std::str::FromStr;

/// Why a file is not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {fault}")]
pub struct TextError {
    /// The first line at fault, counting from 1.
    pub line: usize,
    /// What is wrong with that line.
    pub fault: TextFault,
}

/// The ways in which bytes fail to be text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TextFault {
    /// A byte that is not UTF-8. It is probably from a legacy code page, which we do not guess at.
    #[error("byte {0:#04x} is not UTF-8; save the file as UTF-8")]
    NotUtf8(u8),
    /// Half of a UTF-16 character.
    #[error("a UTF-16 character is incomplete, so the file is cut short or damaged")]
    BrokenUtf16,
    /// A UTF-32 byte-order mark.
    #[error("the file is in UTF-32; save it as UTF-8")]
    Utf32,
    /// A NUL, as in a binary file or one that a crash left unfinished.
    #[error("there is a NUL character, so the file is damaged or is not text")]
    Nul,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends each line with `\n` alone.
///
/// Bytes that are not UTF-8 are an error, except in a `#` comment, where they become U+FFFD.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(error_after("", TextFault::Utf32)),
        // Our files start with an ASCII character and hold no NUL, so a NUL beside it means UTF-16.
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..0x80, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }?;
    if let Some((before, _)) = text.split_once('\0') {
        return Err(error_after(before, TextFault::Nul));
    }
    // DOS tools end a file with Ctrl-Z.
    Ok(unix_lines(text.trim_start_matches(BOM).trim_end_matches('\x1a')))
}

/// Displays a user's text in a message: quoted, escaped, and cut if it is long.
#[derive(Clone, Copy, Debug)]
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 80;
        match self.0.char_indices().nth(SHOWN) {
            Some((cut, _)) => write!(f, "{:?}...", &self.0[..cut]),
            None => write!(f, "{:?}", self.0),
        }
    }
}

/// Parses a number of digits only, since `str::parse` alone would also take a sign.
pub(crate) fn decimal<T: FromStr>(word: &str) -> Option<T> {
    word.parse().ok().filter(|_| word.bytes().all(|b| b.is_ascii_digit()))
}

const BOM: char = '\u{feff}';

fn unix_lines(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The error for a fault that comes straight after the text `before`.
fn error_after(before: &str, fault: TextFault) -> TextError {
    TextError { line: 1 + unix_lines(before).matches('\n').count(), fault }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (units, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(units.len());
    for decoded in char::decode_utf16(units.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| error_after(&text, TextFault::BrokenUtf16))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(error_after(&text, TextFault::BrokenUtf16)) }
}

fn utf8(bytes: &[u8]) -> Result<String, TextError> {
    let mut text = String::with_capacity(bytes.len());
    let mut lexer = Lexer::BetweenWords;
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        if let Some(&byte) = chunk.invalid().first() {
            lexer = chunk.valid().chars().fold(lexer, Lexer::next);
            if lexer != Lexer::Comment {
                return Err(error_after(&text, TextFault::NotUtf8(byte)));
            }
            text.push(char::REPLACEMENT_CHARACTER);
        }
    }
    Ok(text)
}

/// Tracks whether a position in a line is inside a comment. A `#` inside a word or quotes may be
/// data, so it starts no comment here.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lexer {
    BetweenWords,
    Word,
    Quotes(char),
    Escape,
    Comment,
}

impl Lexer {
    fn next(self, c: char) -> Self {
        match (self, c) {
            (_, '\n' | '\r') => Self::BetweenWords,
            (Self::Comment, _) | (Self::BetweenWords, '#') => Self::Comment,
            (Self::Escape, _) => Self::Quotes('"'),
            (Self::Quotes('"'), '\\') => Self::Escape,
            (Self::Quotes(quote), _) if c == quote => Self::Word,
            (Self::Quotes(_), _) => self,
            (_, '"' | '\'') => Self::Quotes(c),
            _ if c.is_whitespace() || c == BOM => Self::BetweenWords,
            _ => Self::Word,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn fault(bytes: &[u8]) -> (usize, TextFault) {
        let error = decode(bytes).unwrap_err();
        (error.line, error.fault)
    }

    #[test]
    fn a_legacy_code_page_is_harmless_in_a_comment() {
        let text = decode(b"# caf\xe9 \xe0\r\nkey = 'a' # it's \xfc\n").unwrap();
        assert_eq!(text, "# caf\u{fffd} \u{fffd}\nkey = 'a' # it's \u{fffd}\n");
    }

    #[test]
    fn a_legacy_code_page_is_refused_wherever_it_may_be_data() {
        for line in [&b"caf\xe9"[..], b"a#\xe9", b"k = ' #\xe9'", b"k = \"\\\" #\xe9\""] {
            assert_eq!(fault(&[b"# \xff\r\n\r", line].concat()), (3, TextFault::NotUtf8(0xe9)));
        }
    }

    #[test]
    fn damage_is_reported_with_its_line() {
        assert_eq!(fault(b"one\ntwo\0\0\0\0"), (2, TextFault::Nul));
        assert_eq!(fault(b"a\0\n\0b"), (2, TextFault::BrokenUtf16));
        assert_eq!(fault(b"\xff\xfe\x00\xd8a\0"), (1, TextFault::BrokenUtf16));
        assert_eq!(fault(b"\xff\xfe\0\0a\0\0\0"), (1, TextFault::Utf32));
    }

    #[test]
    fn quoted_text_is_escaped_and_short() {
        assert_eq!(Quoted("\x1b[2J\n").to_string(), r#""\u{1b}[2J\n""#);
        assert_eq!(Quoted(&"é".repeat(999)).to_string(), format!("\"{}\"...", "é".repeat(80)));
    }

    proptest! {
        #[test]
        fn every_encoding_and_line_end_gives_the_same_text(
            text in "[ -~][ -~\t\né日🦀]{0,60}",
            bom in "\u{feff}?",
            line_end in "\n|\r\n|\r",
        ) {
            let saved = bom + &text.replace('\n', &line_end);
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, saved.into_bytes()] {
                prop_assert_eq!(&decode(&bytes)?, &text);
            }
        }

        #[test]
        fn any_bytes_give_clean_text_or_an_error(bytes: Vec<u8>) {
            prop_assert!(!decode(&bytes).is_ok_and(|text| text.contains(['\0', '\r'])));
        }
    }
}
