//! Accidents, overload and bad clients, on real processes. `docs/testing.md` lists the scenarios.

mod faults {
    mod clients;
    mod map;
    mod memory;
    mod pressure;
    mod space;
    mod timing;
}
