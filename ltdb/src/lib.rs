//! The LTDB.
