//! Samba's tdb files, with its libtdb as the oracle.

mod agreement;
mod damage;
mod fixture;
mod holders;
mod libtdb;
mod plain;
