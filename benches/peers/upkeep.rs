//! What a map costs apart from its calls: being made, being swept, and its bytes.

use std::hint::black_box;
use std::time::{Duration, Instant};

use dashmap::DashMap;

use crate::Run;
use crate::allocator::{allocations, bytes_kept};
use crate::maps::{
    Asyncband, BarePapaya, ByHand, KEYS, Keyed, Moka, Ours, Uv, load_all, scattered,
};

fn with_three_keys<M: Keyed<u64>>() -> M {
    let map = M::empty();
    load_all(&map, &[1, 2, 3]);
    map
}

pub fn new_maps<M: Keyed<u64>>() -> impl Fn(u64) -> Duration {
    |runs| {
        let start = Instant::now();
        (0..runs).for_each(|_| drop(black_box(with_three_keys::<M>())));
        start.elapsed()
    }
}

/// Each sweep removes a tenth of the entries, which are put back before the next.
pub fn sweeps() -> Vec<(&'static str, Run)> {
    fn sweep<M: Default + 'static>(insert: fn(&M, u64), remove: fn(&M)) -> Run {
        let map = std::cell::LazyCell::new(move || {
            let map = M::default();
            (0..KEYS as u64).for_each(|key| insert(&map, key));
            map
        });
        Box::new(move |runs| {
            let run = |_| {
                let (map, start) = (&*map, Instant::now());
                remove(map);
                let time = start.elapsed();
                (0..KEYS as u64)
                    .step_by(10)
                    .for_each(|key| insert(map, key));
                time
            };
            (0..runs).map(run).sum()
        })
    }
    let insert: fn(&Ours<u64>, u64) = |map, key| _ = map.insert(key, key);
    let matching = sweep(insert, |map| {
        drop(map.remove_matching(|key, _| key % 10 == 0))
    });
    let retain = sweep(insert, |map| map.retain(|key, _| key % 10 != 0));
    let dashmap = sweep::<DashMap<_, _>>(
        |map, key| _ = map.insert(key, key),
        |map| map.retain(|key, _| key % 10 != 0),
    );
    vec![
        ("once-async", matching),
        ("retain", retain),
        ("dashmap", dashmap),
    ]
}

fn footprint<M: Keyed<u64>, WithStrings: Keyed<String>>(remove: fn(&M, &u64)) {
    let bytes_each = |count: usize, replaced: usize| {
        let (keys, mut map) = (Vec::from_iter(0..(count + replaced) as u64), None);
        let bytes = bytes_kept(|| {
            let map = map.insert(M::empty());
            load_all(map, &keys[..count]);
            for (old, new) in keys.iter().zip(&keys[count..]) {
                remove(map, old);
                load_all(map, [new]);
            }
        });
        format!("{:.0}", bytes as f64 / count as f64)
    };
    let sizes = [(KEYS, 0), (3 * KEYS, 0), (10 * KEYS, 0), (KEYS, 10 * KEYS)];
    let bytes_each = sizes
        .map(|(count, replaced)| bytes_each(count, replaced))
        .join(" | ");

    let mut small = None;
    let small_bytes = bytes_kept(|| small = Some(with_three_keys::<M>())) + size_of::<M>() as isize;
    let (map, keys) = (WithStrings::empty(), scattered());
    load_all(&map, &keys);
    let for_hits = allocations(|| load_all(&map, &keys));
    println!(
        "| {} | {bytes_each} | {small_bytes} | {for_hits} |",
        M::NAME
    );
}

pub fn print_footprint() {
    println!(
        "\n| Map | Bytes for each `u64` to `u64` entry, of 100,000 | of 300,000 | of 1,000,000 \
         | of 100,000, after churn | Bytes for a map of three | Allocations for 100,000 hits on `String` keys |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    footprint::<Ours<_>, Ours<_>>(|map, key| _ = map.remove(key));
    footprint::<Asyncband<_>, Asyncband<_>>(|map, key| _ = map.remove(key));
    footprint::<Moka<_>, Moka<_>>(|map, key| futures::executor::block_on(map.invalidate(key)));
    footprint::<Uv<_>, Uv<_>>(|map, key| _ = map.remove(key));
    footprint::<ByHand<_>, ByHand<_>>(|map, key| _ = map.lock().unwrap().remove(key));
    footprint::<BarePapaya<_>, BarePapaya<_>>(|map, key| _ = map.pin().remove(key));
}
