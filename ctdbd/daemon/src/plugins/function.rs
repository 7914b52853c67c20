//! Calls one C function in a shared object. The types are those of `ctdb.h`, which never change.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::path::Path;
use std::ptr;

use anyhow::{Context, Result};
use ctdb_protocol::Image;
use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use ltdb::condition::Judgement;

const CTDB_ADMIT: c_int = 0;
const CTDB_REFUSE: c_int = 1;

/// `ctdb_conditional_fn`.
type Pointer = unsafe extern "C" fn(&View<'_>, Data<'_>, &mut usize, *mut c_void) -> c_int;

/// `ctdb_data`.
#[repr(C)]
struct Data<'a> {
    ptr: *const u8,
    len: usize,
    borrow: PhantomData<&'a [u8]>,
}

/// `ctdb_piece`.
#[repr(C)]
struct Piece<'a> {
    data: Data<'a>,
    owner: u64,
    node: u32,
    pid: u32,
    condition_id: u32,
}

/// `ctdb_view`.
#[repr(C)]
struct View<'a> {
    has_value: bool,
    value: Data<'a>,
    pieces: *const Piece<'a>,
    piece_count: usize,
}

impl<'a> Data<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self { ptr: bytes.as_ptr(), len: bytes.len(), borrow: PhantomData }
    }
}

pub struct Function {
    pointer: Pointer,
    _object: Library,
}

impl Function {
    /// Binds all of the object's symbols now, so that a missing one cannot end the daemon later.
    pub fn load(path: &Path, symbol: &str) -> Result<Self> {
        // SAFETY: the administrator declares the object safe by naming it in the configuration.
        let object = unsafe { Library::open(Some(path), RTLD_NOW | RTLD_LOCAL) }
            .context("it must be a shared object for this machine, linked with all that it uses")?;
        // SAFETY: the configuration also declares the symbol to be a `ctdb_conditional_fn`. The
        // pointer is kept no longer than the object.
        let pointer =
            unsafe { object.get::<Option<Pointer>>(symbol.as_bytes()) }.ok().and_then(|it| *it);
        let pointer = pointer.with_context(|| {
            format!("it exports no {symbol:?}; correct `symbol`, which must not be static")
        })?;
        Ok(Self { pointer, _object: object })
    }

    pub fn call(&self, record: Image<&[u8]>, data: &[u8]) -> Judgement {
        let pieces = record.pieces().map(|piece| Piece {
            data: Data::new(piece.data),
            owner: piece.owner.0,
            node: piece.owner.node().get().into(),
            pid: piece.owner.pid(),
            condition_id: piece.condition.0,
        });
        let pieces: Vec<_> = pieces.collect();
        let view = View {
            has_value: record.value.is_some(),
            value: Data::new(record.value.unwrap_or_default()),
            pieces: pieces.as_ptr(),
            piece_count: pieces.len(),
        };
        let mut obstacle = usize::MAX;
        // SAFETY: the object is loaded, and all that the arguments point at outlasts the call.
        match unsafe { (self.pointer)(&view, Data::new(data), &mut obstacle, ptr::null_mut()) } {
            CTDB_ADMIT => Judgement::Admit,
            CTDB_REFUSE => Judgement::Refuse(Some(obstacle).filter(|&at| at < pieces.len())),
            _ => Judgement::Invalid("the condition found the piece malformed"),
        }
    }
}
