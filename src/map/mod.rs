//! Once for each key: `OnceMap`, which keeps its values, and `SingleFlight`, which does not.
//!
//! Each shard has a table of values and a table of groups. A key has a group for as long as it has
//! callers that wait for a load.

mod awaited;
mod call;
mod drain;
mod errors;
pub(crate) mod futures;
mod get_or_init;
mod lent;
mod listings;
mod load;
mod membership;
mod once_map;
mod refresh;
mod removal;
mod shard;
mod shards;
mod single_flight;
mod values;
mod woken_keys;

pub use once_map::OnceMap;
pub use single_flight::SingleFlight;
