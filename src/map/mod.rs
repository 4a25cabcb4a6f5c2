//! Once for each key: `OnceMap`, which keeps its values, and `SingleFlight`, which does not.
//!
//! A stored value is a plain entry of a hash table, and has no cell. A key that is being loaded has
//! one, its *flight*, for as long as it has callers.

mod callers;
mod flight;
pub(crate) mod futures;
mod listings;
mod loading;
mod once_map;
mod shard;
mod single_flight;
mod table;
mod values;

pub use once_map::OnceMap;
pub use single_flight::SingleFlight;
