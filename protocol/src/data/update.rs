//! An *update* changes a record's value in a way that depends on what the record holds.
//!
//! It travels as an append with the condition [`ConditionId::UPDATE`], which a daemon of release
//! 0.1.0 refuses. It adds no piece: like a store, it replaces the whole record.

use bytes::Bytes;

use crate::ids::ConditionId;
use crate::message::Op;
use crate::record::Image;

/// A longer value is no number, however many zeroes lead it.
pub const MAX_DIGITS: usize = 64;

const MISSING: u8 = 1;
const VALUE: u8 = 2;
const RSN: u8 = 3;
const ADD: u8 = 4;

/// What a record must be like for a conditional store or delete to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expect<'a> {
    /// The record does not exist: it has no value and no pieces.
    Missing,
    /// The record has this value.
    Value(&'a [u8]),
    /// The record still has this RSN. The RSN 0 stands for a missing record.
    Rsn(u64),
}

impl Expect<'_> {
    /// Fails with an explanation if `record` is not as expected.
    #[doc(hidden)]
    pub fn check(self, record: &Image<&[u8]>) -> Result<(), &'static str> {
        match self {
            Self::Missing | Self::Rsn(0) if record.is_vacant() => Ok(()),
            Self::Missing | Self::Rsn(0) => Err("the record exists"),
            Self::Value(value) if record.value == Some(value) => Ok(()),
            Self::Rsn(rsn) if record.rsn.0 == rsn => Ok(()),
            _ if record.is_vacant() => Err("the record is missing"),
            Self::Value(_) => Err("the record has another value"),
            Self::Rsn(_) => Err("the record has another RSN"),
        }
    }
}

/// The contents of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update<'a> {
    /// Stores this value, or with `None` deletes the record, if it is as expected.
    Put(Expect<'a>, Option<&'a [u8]>),
    /// Adds this amount to a decimal value.
    Add(i64),
}

impl<'a> Update<'a> {
    /// The update that `op` asks for, unless it is another operation or is malformed.
    #[inline]
    pub fn of<B: AsRef<[u8]>>(op: &'a Op<B>) -> Option<Self> {
        match op {
            Op::Append { data, .. } if op.is_update() => Self::decode(data.as_ref()),
            _ => None,
        }
    }

    /// Reads the DATA of an update.
    pub fn decode(data: &'a [u8]) -> Option<Self> {
        let (expect, rest) = match data.split_first()? {
            (&ADD, rest) => return Some(Self::Add(i64::from_be_bytes(*rest.first_chunk()?))),
            (&MISSING, rest) => (Expect::Missing, rest),
            (&VALUE, rest) => {
                let (len, rest) = rest.split_first_chunk()?;
                let (value, rest) = rest.split_at_checked(u32::from_be_bytes(*len) as usize)?;
                (Expect::Value(value), rest)
            }
            (&RSN, rest) => {
                let (rsn, rest) = rest.split_first_chunk()?;
                (Expect::Rsn(u64::from_be_bytes(*rsn)), rest)
            }
            _ => return None,
        };
        let (&stores, value) = rest.split_first()?;
        Some(Self::Put(expect, (stores != 0).then_some(value)))
    }

    /// The DATA of this update.
    pub fn encode(self) -> Vec<u8> {
        let (expect, value) = match self {
            Self::Add(amount) => return [&[ADD][..], &amount.to_be_bytes()].concat(),
            Self::Put(expect, value) => (expect, value),
        };
        let (stores, value) = ([u8::from(value.is_some())], value.unwrap_or_default());
        match expect {
            Expect::Missing => [&[MISSING][..], &stores, value].concat(),
            Expect::Rsn(rsn) => [&[RSN][..], &rsn.to_be_bytes(), &stores, value].concat(),
            Expect::Value(old) => {
                [&[VALUE][..], &(old.len() as u32).to_be_bytes(), old, &stores, value].concat()
            }
        }
    }
}

#[doc(hidden)]
impl<B> Op<B> {
    /// The update whose DATA is `data`.
    #[inline]
    pub fn update(data: B) -> Self {
        Self::Append { condition: ConditionId::UPDATE, data, checked_at: None }
    }

    /// Whether the operation is an [`Update`].
    #[inline(always)]
    pub fn is_update(&self) -> bool {
        matches!(self, Self::Append { condition: ConditionId::UPDATE, checked_at: None, .. })
    }
}

/// The decimal `value` plus `amount`, in decimal. A record with no value counts as 0.
pub fn add(value: Option<&[u8]>, amount: i64) -> Result<Bytes, &'static str> {
    let digits = Some(value.unwrap_or(b"0")).filter(|digits| digits.len() <= MAX_DIGITS);
    let number = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse::<i64>().ok());
    let number = number.ok_or("the record's value is not a decimal number of 64 bits")?;
    let sum = number.checked_add(amount).ok_or("the sum would overflow a signed 64-bit number")?;
    Ok(sum.to_string().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_survives_its_encoding_and_one_that_is_cut_short_is_refused() {
        let expectations =
            [Expect::Missing, Expect::Value(b""), Expect::Value(b"a"), Expect::Rsn(7)];
        let puts = expectations.map(|it| [None, Some(&b""[..])].map(|new| Update::Put(it, new)));
        for update in puts.into_iter().flatten().chain([Update::Add(-1)]) {
            let data = update.encode();
            assert_eq!(Update::decode(&data), Some(update));
            assert!((0..data.len()).all(|len| Update::decode(&data[..len]).is_none()));
        }
    }
}
