//! Once for each key: `OnceMap`, which keeps its values, and `SingleFlight`, which does not.
//!
//! Each shard has a table of values and a table of *listings*. A key has a listing, which leads to its group,
//! for as long as it has callers that wait for a load. A call is made of these:
//!
//! ```text
//! MapCall         the loop over a call's steps
//! |- Load         what it has brought to load the key with
//! `- KeyCaller    the steps that it can take in the key's group
//!    |- Membership    its count in the listing, under the shard's lock
//!    `- Contender     its place in line at the group's gate
//!       `- Member     its waker, and its polls of a resumable load, under the group's lock
//! ```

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
