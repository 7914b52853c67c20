//! Converts between bytes and words of text. What [`quote`] writes, [`split`] reads as the same
//! bytes.

use std::fmt::Write;
use std::path::PathBuf;
use std::str::Chars;
use std::time::Duration;

use clap::builder::{PathBufValueParser, TypedValueParser};
use ctdb_protocol::persistent::MAX_STEPS;

/// The most words on a line: those of `commit DB`, with the most steps.
const MAX_WORDS: usize = 2 + 3 * MAX_STEPS;

/// Why a line cannot be split into words.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SplitError {
    #[error("a line has at most {MAX_WORDS} words, and a commit {MAX_STEPS} steps")]
    TooManyWords,
    #[error("a quote is not closed")]
    UnclosedQuote,
    #[error(r#"in double quotes, a backslash starts \\, \", \n, \r, \t or \xHH"#)]
    BadEscape,
    #[error("a closing quote needs a space after it")]
    TextAfterQuote,
}

/// Splits a line at white space, up to a word that starts with `#`.
///
/// A word in double quotes may hold `\\`, `\"`, `\n`, `\r`, `\t` and `\xHH`. A word in single
/// quotes or in none is taken as it stands, so the backslashes of a Windows path need no escaping.
pub(crate) fn split(mut line: &str) -> Result<Vec<Vec<u8>>, SplitError> {
    let mut words = Vec::new();
    loop {
        line = line.trim_start();
        let mut chars = line.chars();
        let (word, rest) = match chars.next() {
            None | Some('#') => return Ok(words),
            Some(_) if words.len() == MAX_WORDS => return Err(SplitError::TooManyWords),
            Some('"') => {
                let mut word = Vec::new();
                loop {
                    match chars.next().ok_or(SplitError::UnclosedQuote)? {
                        '"' => break (word, chars.as_str()),
                        '\\' => word.push(unescape(&mut chars).ok_or(SplitError::BadEscape)?),
                        c => word.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
                    }
                }
            }
            Some('\'') => {
                let (word, rest) =
                    chars.as_str().split_once('\'').ok_or(SplitError::UnclosedQuote)?;
                (word.into(), rest)
            }
            Some(_) => {
                let (word, rest) =
                    line.split_at(line.find(char::is_whitespace).unwrap_or(line.len()));
                (word.into(), rest)
            }
        };
        if rest.starts_with(|c: char| !c.is_whitespace()) {
            return Err(SplitError::TextAfterQuote);
        }
        words.push(word);
        line = rest;
    }
}

fn unescape(chars: &mut Chars) -> Option<u8> {
    match chars.next()? {
        'n' => Some(b'\n'),
        'r' => Some(b'\r'),
        't' => Some(b'\t'),
        'x' => Some((chars.next()?.to_digit(16)? << 4 | chars.next()?.to_digit(16)?) as u8),
        c @ ('\\' | '"') => Some(c as u8),
        _ => None,
    }
}

/// Writes bytes as one word of visible text, with quotes only if it needs them.
pub(crate) fn quote(bytes: &[u8]) -> String {
    if let Ok(text) = str::from_utf8(bytes)
        && text.starts_with(|c| !matches!(c, '"' | '\'' | '#'))
        && text.chars().all(is_visible)
    {
        return text.into();
    }
    let mut word = String::from('"');
    let hex = |word: &mut String, bytes: &[u8]| {
        bytes.iter().try_for_each(|byte| write!(word, "\\x{byte:02x}")).expect("a string has room");
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' | '"' | '\n' | '\r' | '\t' => word.extend(c.escape_default()),
                _ if c == ' ' || is_visible(c) => word.push(c),
                _ => hex(&mut word, c.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        hex(&mut word, chunk.invalid());
    }
    word + "\""
}

fn is_visible(c: char) -> bool {
    // These characters have no width, or change the direction of the text around them.
    let is_format =
        matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}');
    !(c.is_control() || c.is_whitespace() || is_format || c == '\u{feff}')
}

/// Writes text as one word for a POSIX shell.
pub(crate) fn quote_for_sh(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Reads a decimal number, or a hexadecimal one after `0x`.
pub(crate) fn number<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    let (digits, radix) = match word {
        [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
        _ => (word, 10),
    };
    let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?;
    u64::from_str_radix(digits, radix).ok()?.try_into().ok()
}

/// Reads a duration in seconds, such as `0.5`.
pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration
        .filter(|duration| duration.as_secs() < 4_000_000)
        .ok_or("give seconds, from 0 to below 4000000")
}

/// Reads the path of something to create. Whoever gives `-` means standard output, not that name.
pub(crate) fn new_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match path.to_str() {
        Some("-") => Err("this cannot go to standard output; give a path, or ./- for that name"),
        _ => Ok(path),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_double_quotes_give_a_backslash_a_meaning() {
        let words = split(r#" \dir\new 'a \n' "a \n\x00" it's a#b "" # 'comment"#).unwrap();
        assert_eq!(words, [&br"\dir\new"[..], br"a \n", b"a \n\0", b"it's", b"a#b", b""]);
    }

    #[test]
    fn doubtful_quoting_is_refused() {
        for line in [r#""open"#, "'open", r#""a"b"#, r#""\d""#, r#""\x4""#, r#""\"#] {
            assert!(split(line).is_err(), "{line}");
        }
    }

    #[test]
    fn numbers_are_decimal_or_hexadecimal_and_in_range() {
        let read = |text: &str| number::<u8>(text.as_bytes());
        assert_eq!(["010", "0xfF", "0X1"].map(read), [Some(10), Some(255), Some(1)]);
        assert_eq!(["", "0x", "-1", "+1", "0x+1", "256", "1.0"].map(read), [None; 7]);
    }

    proptest! {
        #[test]
        fn any_bytes_come_back_from_their_quoted_form(
            bytes in prop_oneof![any::<Vec<u8>>(), "(?s).{0,8}".prop_map(String::into_bytes)],
        ) {
            let word = quote(&bytes);
            prop_assert!(word.chars().all(|c| c == ' ' || is_visible(c)));
            prop_assert_eq!(split(&word), Ok(vec![bytes]));
        }
    }
}
