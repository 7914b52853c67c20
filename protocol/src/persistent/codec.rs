//! The encoding of everything that persistent databases send and store.
//!
//! Numbers are big-endian. Bytes, text and lists have a 32-bit count in front. A struct is its
//! length and its fields, and a variant is a tag, its length and its fields. A reader skips what
//! follows the fields that it knows, and a field that a later release appends is an [`Added`].

use bytes::Bytes;

use super::rights::Rights;
use crate::ids::{DbId, Generation, Incarnation, NodeId, NodeSet};
use crate::wire::{DecodeError, Reader};

/// A value with a fixed encoding.
pub trait Wire: Sized {
    /// Appends the value to `out`.
    fn put(&self, out: &mut Vec<u8>);

    /// Takes a value from the front of `from`.
    fn take(from: &mut Reader) -> Result<Self, DecodeError>;

    /// Encodes the value.
    fn to_bytes(&self) -> Bytes {
        let mut out = Vec::new();
        self.put(&mut out);
        out.into()
    }

    /// Decodes the value at the start of `bytes`, and ignores what follows it.
    fn from_bytes(bytes: Bytes) -> Result<Self, DecodeError> {
        Self::take(&mut Reader::new(bytes))
    }
}

/// Appends the bytes that `write` produces, with their length in front.
pub fn sized(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    0u32.put(out);
    write(out);
    let length = (out.len() - start - 4) as u32;
    out[start..][..4].copy_from_slice(&length.to_be_bytes());
}

/// Defines a struct, and its encoding as its fields in order.
#[macro_export]
macro_rules! wire_struct {
    ($(#[$meta:meta])* $vis:vis struct $name:ident {
        $($(#[$doc:meta])* pub $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        $vis struct $name { $($(#[$doc])* pub $field: $type,)* }

        impl $crate::persistent::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $crate::persistent::sized(out, |out| {
                    $($crate::persistent::Wire::put(&self.$field, out);)*
                });
            }

            fn take(from: &mut $crate::wire::Reader) -> Result<Self, $crate::wire::DecodeError> {
                let from = &mut $crate::wire::Reader::new(from.bytes()?);
                Ok(Self { $($field: $crate::persistent::Wire::take(from)?,)* })
            }
        }
    };
}

/// Defines an enum, and its encoding as each variant's tag and fields.
#[macro_export]
macro_rules! wire_enum {
    ($(#[$meta:meta])* $vis:vis enum $name:ident {
        $($(#[$doc:meta])* $variant:ident $({ $($field:ident: $type:ty),* })? = $tag:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[allow(missing_docs, reason = "each variant's text covers its fields")]
        $vis enum $name { $($(#[$doc])* $variant $({ $($field: $type),* })?,)* }

        #[allow(unused_variables, reason = "some variants have no fields")]
        impl $crate::persistent::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $({ $($field),* })? => {
                        out.push($tag);
                        $crate::persistent::sized(out, |out| {
                            $($($crate::persistent::Wire::put($field, out);)*)?
                        });
                    }
                )*}
            }

            fn take(from: &mut $crate::wire::Reader) -> Result<Self, $crate::wire::DecodeError> {
                let tag = from.u8()?;
                let from = &mut $crate::wire::Reader::new(from.bytes()?);
                match tag {
                    $($tag => Ok(Self::$variant $({
                        $($field: $crate::persistent::Wire::take(from)?),*
                    })?),)*
                    _ => Err($crate::wire::DecodeError::Malformed(
                        concat!("a later release has written this kind of ", stringify!($name)),
                    )),
                }
            }
        }
    };
}

macro_rules! numbers {
    ($($type:ident),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_be_bytes());
            }

            fn take(from: &mut Reader) -> Result<Self, DecodeError> {
                from.$type()
            }
        }
    )*};
}

macro_rules! wrappers {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                self.0.put(out);
            }

            fn take(from: &mut Reader) -> Result<Self, DecodeError> {
                Wire::take(from).map(Self)
            }
        }
    )*};
}

numbers!(u8, u32, u64);
wrappers!(DbId, Generation, Incarnation, NodeSet, Rights);

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        Ok(from.u8()? != 0)
    }
}

impl Wire for NodeId {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(self.get());
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        Self::new(from.u8()?).ok_or(DecodeError::Malformed("a node's number is too high"))
    }
}

impl Wire for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        sized(out, |out| out.extend_from_slice(self));
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        from.bytes()
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        sized(out, |out| out.extend_from_slice(self.as_bytes()));
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        from.text()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        bool::take(from)?.then(|| T::take(from)).transpose()
    }
}

/// A field that earlier releases do not write, and that then reads as its default. Only other
/// `Added` fields may follow it in its struct or variant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Added<T>(pub T);

impl<T: Wire + Default> Wire for Added<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        from.trailing(T::take).map(Self)
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u32).put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        from.list(T::take)
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(from: &mut Reader) -> Result<Self, DecodeError> {
        Ok((A::take(from)?, B::take(from)?))
    }
}
