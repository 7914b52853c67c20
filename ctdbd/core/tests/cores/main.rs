//! Real cores that are joined directly, for what the simulator's clients and nodes cannot do.

mod cluster;
mod faulty_peer;
mod leaving;
mod slow_readers;
mod waiters;
