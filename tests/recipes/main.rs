//! Tries the recipes of docs/maps.md and docs/recipes.md, above all when things go wrong.
//!
//! A recipe's code is a file in `shown/`, and its page has a copy. Change both.

#![cfg(all(feature = "map", not(loom)))]

#[path = "../common/mod.rs"]
mod common;

/// Includes a recipe, with a test that the manual shows it. Its statics are the including module's own,
/// so each test of such a recipe has a module.
macro_rules! recipe {
    ($file:literal) => {
        include!($file);

        #[test]
        #[cfg_attr(miri, ignore = "only compares text")]
        fn is_in_the_manual() {
            crate::support::assert_shown($file, include_str!($file));
        }
    };
}

mod cells_and_lazies;
mod maps;
mod shutdown;
mod stale_value;
mod support;
mod timeouts;
mod token_client;
