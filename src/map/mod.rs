//! Once for each key: `OnceMap`, which keeps its values, and `SingleFlight`, which does not.
//!
//! Each shard has a table of values and a table of attempts. A key has an attempt for as long as it
//! has callers and no value.

mod call;
mod errors;
pub(crate) mod futures;
mod listings;
mod load;
mod loading;
mod membership;
mod once_map;
mod shard;
mod single_flight;
mod table;
mod values;

pub use once_map::OnceMap;
pub use single_flight::SingleFlight;
