//! Once for each key: `OnceMap`, which keeps its values, and `SingleFlight`, which does not.
//!
//! Each shard has a table of values and a table of groups. A key has a group for as long as it has
//! callers that wait for a load.

// From the top. Each uses only those below it.

// The public types, and `OnceMap`'s methods by subject.
mod drain;
mod get_or_init;
mod refresh;
mod removal;
mod single_flight;

pub(crate) mod futures;
mod once_map;

// One call, and one drain.
mod call;
mod draining;

mod load;
mod take_all;
mod woken_keys;

mod caller;

mod membership;

// What the locks guard.
mod shards;

mod listings;

mod awaited;
mod values;

mod lent;
mod loaders;

mod errors;

pub use once_map::OnceMap;
pub use single_flight::SingleFlight;
