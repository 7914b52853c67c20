//! Splits a configuration file into its keys and values, each with its line number.

use ctdb_protocol::text;
use toml::de::{DeTable, DeValue};

use super::error::{ConfigError, Fault};

const UNQUOTED_TEXT: &str = "text and paths must be quoted, and a switch is true or false";
const CURLY_QUOTES: &str = "it has curly quotes; type straight ones, as in \"text\"";

/// One `name = value` of the file.
pub(super) struct Entry<'a> {
    pub(super) line: usize,
    pub(super) name: String,
    pub(super) value: DeValue<'a>,
    /// The value as it was typed.
    pub(super) source: &'a str,
}

/// Decodes the file, and puts each `True` or `FALSE` that TOML would refuse in lower case.
pub(super) fn decode(bytes: &[u8]) -> Result<String, ConfigError> {
    let text = text::decode(bytes).map_err(|error| Fault::Text(error.fault).at(error.line))?;
    let mut text = plain_spaces(&text);
    let (_, errors) = DeTable::parse_recoverable(&text);
    for span in errors.iter().filter_map(toml::de::Error::span) {
        if let Some(word) = text.get_mut(span)
            && (word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false"))
        {
            word.make_ascii_lowercase();
        }
    }
    Ok(text)
}

/// Outside quotes, turns the spaces of web pages and word processors into ones that TOML knows.
fn plain_spaces(text: &str) -> String {
    // The character that ends the string or the comment that is being read.
    let (mut end, mut escaped) = (None, false);
    let convert = |c: char| {
        match (end, c) {
            _ if std::mem::take(&mut escaped) => {}
            (Some('"'), '\\') => escaped = true,
            (Some(last), _) if c == last => end = None,
            (None, '"' | '\'') => end = Some(c),
            (None, '#') => end = Some('\n'),
            (None, '\u{200b}' | '\u{2060}' | '\u{feff}') => return None,
            (None, _) if c.is_whitespace() && !c.is_ascii() => return Some(' '),
            _ => {}
        }
        Some(c)
    };
    text.chars().filter_map(convert).collect()
}

/// Parses the text, and returns its entries in the order of the file.
pub(super) fn entries(text: &str) -> Result<Vec<Entry<'_>>, ConfigError> {
    let line_ends: Vec<_> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let line_of = |offset| 1 + line_ends.partition_point(|&end| end < offset);
    let table = DeTable::parse(text).map_err(|error| {
        let line = line_of(error.span().map_or(0, |span| span.start));
        let found = text.lines().nth(line - 1).unwrap_or_default().trim().to_owned();
        // The parser would report `log_level = info` as an "invalid float", which helps nobody.
        let cause = match error.message() {
            _ if found.contains(['“', '”', '„', '‘', '’']) => CURLY_QUOTES,
            _ if has_unquoted_text(&found) => UNQUOTED_TEXT,
            message => message,
        };
        Fault::Syntax { cause: cause.replace(char::is_control, " "), found }.at(line)
    })?;
    let mut entries: Vec<_> = (table.into_inner().into_iter())
        .map(|(name, value)| Entry {
            line: line_of(name.span().start),
            name: name.into_inner().into_owned(),
            source: text.get(value.span()).unwrap_or_default(),
            value: value.into_inner(),
        })
        .collect();
    entries.sort_by_key(|entry| entry.line);
    Ok(entries)
}

fn has_unquoted_text(line: &str) -> bool {
    let value = line.split_once('=').and_then(|(_, rest)| rest.split_whitespace().next());
    value.is_some_and(|word| {
        word.starts_with(|c: char| c.is_alphabetic() || "/.~".contains(c))
            && DeValue::parse(word).is_err()
    })
}
