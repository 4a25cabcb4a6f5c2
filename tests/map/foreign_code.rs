//! The user's code may panic, and most of it may use the map.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::future::{pending, poll_fn, ready};
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::future::FusedFuture;
use once_async::OnceMap;

use crate::common::{
    Counter, Latch, OnDrop, Task, fail, hooked_waker, later, no_hang, panic_of, size, waker_fn,
};

thread_local!(static FUSE: Cell<Option<usize>> = const { Cell::new(None) });

/// Panics when the fuse has burnt down, once.
fn burn() {
    if FUSE.replace(FUSE.get().and_then(|left| left.checked_sub(1))) == Some(0) {
        fail("planned");
    }
}

#[derive(Debug, Eq)]
struct Fragile(u64);

impl Hash for Fragile {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        burn();
        hasher.write_u64(self.0);
    }
}

impl PartialEq for Fragile {
    fn eq(&self, other: &Self) -> bool {
        burn();
        self.0 == other.0
    }
}

impl Clone for Fragile {
    fn clone(&self) -> Self {
        burn();
        Self(self.0)
    }
}

/// Puts small keys side by side in one shard, where removals leave tombstones to be cleaned up.
#[derive(Default)]
struct OneShard(u64);

impl Hasher for OneShard {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are numbers");
    }

    fn write_u64(&mut self, key: u64) {
        self.0 = key;
    }

    fn finish(&self) -> u64 {
        // The map chooses a shard by the top bits of this product, and a bucket by the hash's low bits.
        let is_in_first_shard = |hash: &u64| hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 59 == 0;
        let mut hashes = (0..u64::MAX).map(|high| high << 16 | self.0);
        hashes.find(is_in_first_shard).unwrap()
    }
}

#[test]
fn keys_with_one_hash_are_told_apart() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u8);

    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }

    let map: OnceMap<_, _> = (0..20).map(|number| (Colliding(number), number)).collect();
    let all_are_found = || (0..20).all(|number| map.get(&Colliding(number)) == Some(number));
    assert!(all_are_found());
    assert_eq!(map.get(&Colliding(20)), None);
    // Also while one of them is being shown to a predicate.
    assert_eq!(map.remove_if(&Colliding(7), |_| all_are_found()), Some(7));
}

#[test]
fn a_panic_at_any_step_loses_no_other_entry() {
    type Map = OnceMap<Fragile, Fragile, BuildHasherDefault<OneShard>>;
    const WINDOW: u64 = size(40, 4) as u64;
    let add: [fn(&Map, u64); 3] = [
        |map, key| _ = map.insert(Fragile(key), Fragile(0)),
        |map, key| _ = map.get_or_init_blocking(&Fragile(key), || Fragile(0)),
        |map, key| _ = Task::new(map.get_or_init(&Fragile(key), ready(Fragile(0)))).ready(),
    ];
    let remove: [fn(&Map, u64); 3] = [
        |map, key| _ = map.remove(&Fragile(key)),
        |map, key| _ = map.remove_if(&Fragile(key), |value| *value == Fragile(0)),
        |map, key| map.retain(|other, _| *other != Fragile(key)),
    ];
    no_hang(move || {
        let (map, mut expected) = (Map::default(), BTreeSet::new());
        let mut panics = 0;
        // Tries `change` with ever longer fuses, until it gets through.
        let mut persist = |change: fn(&Map, u64), key, others: &BTreeSet<u64>| {
            for fuse in (0..).map(|step| step + step * step / 8) {
                FUSE.set(Some(fuse));
                let result = catch_unwind(AssertUnwindSafe(|| change(&map, key)));
                FUSE.set(None);
                assert!(others.iter().all(|&key| map.get(&Fragile(key)).is_some()));
                if result.is_ok() {
                    break;
                }
                panics += 1;
            }
        };
        for key in 0..size(400, 8) as u64 {
            persist(add[key as usize % 3], key, &expected);
            expected.insert(key);
            if let Some(old) = key.checked_sub(WINDOW) {
                expected.remove(&old);
                // `retain` is rare, as it would clean the tombstones up.
                let way = if old % 150 == 2 { 2 } else { old as usize % 2 };
                persist(remove[way], old, &expected);
            }
            assert_eq!(map.len(), expected.len());
        }
        assert!(panics > WINDOW);
    });
}

#[test]
fn a_change_that_panics_leaves_a_running_attempt_attached() {
    type Map = OnceMap<Fragile, u8, BuildHasherDefault<OneShard>>;
    let changes: [fn(&Map, Fragile) -> Option<u8>; 2] =
        [|map, key| map.remove(&key), |map, key| map.insert(key, 2)];
    for change in changes {
        for steps in 0.. {
            // These two keys start at one bucket, so each is compared with the other.
            let (map, key) = (Map::from_iter([(Fragile(0), 0)]), Fragile(1 << 16));
            let mut load = Task::pending(map.get_or_init(&key, later(1)));
            FUSE.set(Some(steps));
            let outcome = catch_unwind(AssertUnwindSafe(|| change(&map, Fragile(key.0))));
            FUSE.set(None);
            assert_eq!(load.ready(), 1);
            if outcome.is_ok() {
                break;
            }
            assert_eq!(map.get(&key), Some(1), "after {steps} steps");
        }
    }
}

#[test]
fn destructors_wakers_and_predicates_may_use_the_map() {
    static MAP: OnceMap<Reentrant, Reentrant> = OnceMap::new();
    static USES: Counter = Counter::new();
    /// Takes every shard's lock for writing.
    fn use_the_map() {
        thread_local!(static IS_INSIDE: Cell<bool> = const { Cell::new(false) });
        if !IS_INSIDE.replace(true) {
            MAP.retain(|_, _| true);
            USES.bump();
            IS_INSIDE.set(false);
        }
    }
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Reentrant;
    impl Drop for Reentrant {
        fn drop(&mut self) {
            use_the_map();
        }
    }

    no_hang(|| {
        let key = &Reentrant;
        drop(Task::pending(MAP.get_or_init(key, pending())));
        assert!(
            MAP.get_or_try_init_blocking(key, || Err(Reentrant))
                .is_err()
        );
        let mut holder = Task::pending(MAP.get_or_init(key, later(Reentrant)));
        let _waiter = Task::pending_with(MAP.get_or_init(key, pending()), &waker_fn(use_the_map));
        holder.ready();
        let removals: [fn(); 4] = [
            || _ = MAP.remove(&Reentrant),
            || _ = MAP.remove_if(&Reentrant, |_| MAP.remove(&Reentrant).is_none()),
            || MAP.retain(|_, _| MAP.is_empty()),
            || MAP.clear(),
        ];
        for remove in removals {
            MAP.insert(Reentrant, Reentrant);
            let before = USES.get();
            remove();
            assert!(MAP.is_empty() && USES.get() > before);
        }
        let _detached = Task::pending(MAP.get_or_init(key, pending()));
        MAP.insert(Reentrant, Reentrant);
    });
}

#[test]
fn a_finished_initializers_destructor_may_load_a_key_of_the_same_shard() {
    let map = OnceMap::<u64, u64, BuildHasherDefault<OneShard>>::default();
    let guard = OnDrop(|| _ = map.get_or_init_blocking(&2, || 2));
    let init = poll_fn(move |_| {
        let _owned = &guard;
        Poll::Ready(1)
    });
    assert_eq!(Task::new(map.get_or_init(&1, init)).ready(), 1);
    assert_eq!(map.get(&2), Some(2));
}

#[test]
fn an_initializer_is_dropped_before_a_panicking_clone_releases_its_key() {
    static DROPS: Counter = Counter::new();
    static WAKES_AFTER_THE_DROP: Counter = Counter::new();
    let map = OnceMap::new();
    let (guard, mut value) = (OnDrop(|| _ = DROPS.bump()), Box::pin(later(Fragile(1))));
    let init = poll_fn(move |cx| {
        let _owned = &guard;
        value.as_mut().poll(cx)
    });
    let mut holder = Task::pending(map.get_or_init(&1, init));
    let waker = waker_fn(|| {
        if DROPS.get() == 1 {
            WAKES_AFTER_THE_DROP.bump();
        }
    });
    let _waiter = Task::pending_with(map.get_or_init(&1, pending()), &waker);
    FUSE.set(Some(0));
    assert_eq!(panic_of(|| holder.poll()), "planned");
    assert_eq!(WAKES_AFTER_THE_DROP.get(), 1);
}

#[test]
fn a_clone_is_not_leaked_if_the_unused_initializers_destructor_panics() {
    let value = Arc::new(());
    let map: OnceMap<_, _> = [(1, Arc::clone(&value))].into_iter().collect();
    let unused = || {
        let bomb = OnDrop(|| fail("drop"));
        move || {
            let _owned = &bomb;
            unreachable!()
        }
    };
    assert_eq!(panic_of(|| map.get_or_init_blocking(&1, unused())), "drop");
    let init = unused();
    let mut task = Task::new(map.get_or_init(&1, async move { init() }));
    assert_eq!(panic_of(|| task.poll()), "drop");
    assert_eq!(Arc::strong_count(&value), 2);
}

/// A caller wakes itself when its attempt is abandoned in the very poll that joined it.
#[test]
fn a_waker_that_panics_as_a_caller_starts_again_finishes_that_caller() {
    static MAP: OnceMap<u8, u8> = OnceMap::new();
    let [holder, mut waiter] = [(); 2].map(|()| Task::pending(MAP.get_or_init(&1, pending())));
    let abandon = move || {
        MAP.remove(&1);
        drop(holder);
        assert!(waiter.poll().is_pending());
    };
    let waker = hooked_waker(abandon, || fail("wake"));
    let owned = Arc::new(1);
    let shared = Arc::clone(&owned);
    let mut caller = pin!(MAP.get_or_init(&1, async move { *shared }));

    let poll = || caller.as_mut().poll(&mut Context::from_waker(&waker));
    assert_eq!(panic_of(poll), "wake");
    assert!(caller.is_terminated());
    assert_eq!(Arc::strong_count(&owned), 1);
    assert_eq!(MAP.get_or_init_blocking(&1, || 2), 2);
}

/// Such a thread discards a wake's panic. If it discarded a clone's, the call would wait with no waker.
#[test]
fn a_wakers_clone_that_panics_on_an_unwinding_thread_ends_its_call() {
    fn fragile_waker() -> Waker {
        let on_clone = || {
            burn();
            drop(fragile_waker());
        };
        hooked_waker(on_clone, || ())
    }

    for clones in 0.. {
        let (map, pause) = (OnceMap::<u8, u8>::new(), Latch::default());
        let paused = pause.then(());
        let load = async {
            paused.await;
            later(Ok::<u8, ()>(1)).await
        };
        let mut caller = Task::pending(map.get_or_try_init_resumable(&0, load));
        assert!(caller.poll_with(Waker::noop()).is_pending());
        pause.open();

        let mut has_panicked = false;
        let poll_in_destructor = || {
            let _polls = OnDrop(|| {
                let poll = || caller.poll_with(&fragile_waker());
                has_panicked = catch_unwind(AssertUnwindSafe(poll)).is_err();
            });
            fail("unwinding");
        };
        FUSE.set(Some(clones));
        assert_eq!(panic_of(poll_in_destructor), "unwinding");

        let has_burnt_down = FUSE.take().is_none();
        assert_eq!(has_panicked, has_burnt_down, "after {clones} clones");
        assert_eq!(caller.future.is_terminated(), has_panicked);
        if !has_burnt_down {
            assert!(clones > 1, "the gate was not given the waker");
            break;
        }
    }
}

#[test]
fn an_error_is_not_leaked_if_its_own_wake_panics() {
    let (map, token, wakes) = (OnceMap::<u8, u8>::new(), Arc::new(()), Counter::new());
    let mut failing = Task::pending(map.get_or_try_init(&1, later(Err(Arc::clone(&token)))));
    // The first wake is for the empty key.
    let waker = waker_fn(move || assert!(wakes.bump() == 1, "wake"));
    let waiter = Task::pending_with(map.get_or_try_init(&1, ready(Err(()))), &waker);
    assert_eq!(panic_of(|| failing.poll()), "wake");
    drop(waiter);
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn an_error_is_not_leaked_if_the_keys_destructor_panics() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            burn();
        }
    }

    let (map, token) = (OnceMap::<Bomb, u8>::new(), Arc::new(()));
    FUSE.set(Some(0));
    let call = || map.get_or_try_init_unshared_blocking(&Bomb, || Err(Arc::clone(&token)));
    assert_eq!(panic_of(call), "planned");
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn wakers_whose_destructors_panic_do_not_abort_a_success() {
    let map = OnceMap::<u8, u8>::new();
    let mut holder = Task::pending(map.get_or_init(&0, later(1)));
    let mut waiters = [(); 3].map(|()| {
        let bomb = OnDrop(|| fail("drop"));
        let waker = waker_fn(move || _ = &bomb);
        Task::pending_with(map.get_or_init(&0, ready(2)), &waker)
    });
    assert_eq!(panic_of(|| holder.poll()), "drop");
    assert!(waiters.iter_mut().all(|waiter| waiter.ready() == 1));
}
