//! A node's address, and its form as text.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use crate::text::{Quoted, decimal};

/// The port of an address that names none.
pub const DEFAULT_PORT: u16 = 4379;

/// Where a node listens. The host is an IPv4 address, an IPv6 address or a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// The host, in lower case and without brackets.
    pub host: String,
    /// The UDP port.
    pub port: u16,
}

/// Why some text is not an [`Address`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad address {}: {reason}", Quoted(.text))]
pub struct AddressError {
    text: String,
    reason: &'static str,
}

impl FromStr for Address {
    type Err = AddressError;

    /// Reads `HOST` or `HOST:PORT`. Each host gets one spelling, so that duplicates compare equal.
    fn from_str(text: &str) -> Result<Self, AddressError> {
        parse(text).map_err(|reason| AddressError { text: text.to_owned(), reason })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

fn parse(text: &str) -> Result<Address, &'static str> {
    let (host, rest) = if let Some(bracketed) = text.strip_prefix('[') {
        let (inside, rest) = bracketed.split_once(']').ok_or("the closing bracket is missing")?;
        (ipv6(inside)?, rest)
    } else if text.matches(':').count() > 1 {
        // In 2001:db8::1:4379, the last group could be either a port or part of the address.
        return Err("write HOST:PORT, with an IPv6 address in brackets, as in [2001:db8::1]:4379");
    } else {
        let (host, rest) = text.split_at(text.find(':').unwrap_or(text.len()));
        (ipv4_or_name(host)?, rest)
    };
    let port = match rest {
        "" => Some(DEFAULT_PORT),
        _ => rest.strip_prefix(':').and_then(decimal).filter(|&port| port != 0),
    };
    Ok(Address { host, port: port.ok_or("the port is a number from 1 to 65535, after a colon")? })
}

fn ipv6(text: &str) -> Result<String, &'static str> {
    if text.contains('%') {
        return Err("a zone means something on one machine only; use an address that needs none");
    }
    let ip: Ipv6Addr = text.parse().map_err(|_| "the brackets must hold an IPv6 address")?;
    unicast(ip.to_canonical())
}

fn ipv4_or_name(text: &str) -> Result<String, &'static str> {
    let name = text.to_ascii_lowercase();
    let labels = || name.strip_suffix('.').unwrap_or(&name).split('.');
    // Resolvers read 10.1, 010.0.0.1 and 0x7f.1 as addresses, but seldom as the one meant. So a
    // name that ends in a number must be a strict IPv4 address.
    let numeric = |label: &str| match label.strip_prefix("0x") {
        Some(digits) => digits.bytes().all(|b| b.is_ascii_hexdigit()),
        None => !label.is_empty() && label.bytes().all(|b| b.is_ascii_digit()),
    };
    if labels().next_back().is_some_and(numeric) {
        let ip: Ipv4Addr = name.parse().map_err(
            |_| "an IPv4 address is four numbers from 0 to 255, with dots and no leading zeros",
        )?;
        return unicast(ip.into());
    }
    let valid = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && !label.ends_with('-')
            && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    };
    if name.len() > 253 || !labels().all(valid) {
        return Err("a host name is ASCII letters, digits and hyphens between dots: \
                    at most 63 in a row and 253 in all");
    }
    Ok(name)
}

fn unicast(ip: IpAddr) -> Result<String, &'static str> {
    if ip.is_unspecified() || ip.is_multicast() || ip == Ipv4Addr::BROADCAST {
        return Err("it does not name one machine; give the address that other nodes send to");
    }
    Ok(ip.to_string())
}
