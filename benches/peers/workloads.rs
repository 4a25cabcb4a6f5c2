//! What is measured, and who takes part.

use crate::cells::{
    AsyncLock, AsyncOnceCell, Asyncband, BareLoad, Cell, CheckedMutex, Compat, OnceCell, Ours,
    OursWith, Std, Tokio,
};
use crate::{Run, by_hand, crowds, handler, nesting, single};

pub struct Workload {
    pub name: String,
    /// How many calls or waiters one run has.
    pub items: usize,
    /// This crate comes first.
    pub contestants: Vec<(&'static str, Run)>,
}

/// `#` in `name` stands for `items`.
fn workload(name: &str, items: usize, contestants: Vec<(&'static str, Run)>) -> Workload {
    Workload {
        name: name.replace('#', &items.to_string()),
        items,
        contestants,
    }
}

/// Makes `$run` for each type, which it knows as `$name`.
macro_rules! on {
    ([$($type:ty),*], |$name:ident| $run:expr) => {
        vec![$({
            type $name = $type;
            ($name::NAME, Box::new($run) as Run)
        }),*]
    };
}

macro_rules! on_async {
    ($($run:tt)*) => { on!([Ours, Tokio, AsyncLock, AsyncOnceCell, Asyncband], $($run)*) };
}

pub fn all() -> Vec<Workload> {
    let mut all = alone();
    all.extend(in_handlers::<8>("8 B"));
    all.extend(in_handlers::<512>("512 B"));
    all.extend(in_handlers::<16_384>("16 KiB"));
    all.extend(in_crowds());
    all.extend(lazies());
    #[cfg(all(feature = "map", target_pointer_width = "64"))]
    all.extend(keyed());
    all.extend(nested());
    #[cfg(feature = "map")]
    all.extend(graphs());
    #[cfg(feature = "tokio")]
    all.extend(with_the_tokio_feature());
    all
}

fn alone() -> Vec<Workload> {
    let initialized = on!(
        [Ours, Std, OnceCell, AsyncLock, CheckedMutex, BareLoad],
        |C| single::initialized_blocking::<C>()
    );
    let initialized_async = on_async!(|C| single::initialized_async::<C>());
    let first = on!([Ours, Std, OnceCell, AsyncLock, CheckedMutex], |C| {
        single::first_blocking::<C>()
    });
    let first_async = on_async!(|C| single::first_async::<C>());
    vec![
        workload("initialized, blocking", 1, initialized),
        workload("initialized, async", 1, initialized_async),
        workload("first call, blocking", 1, first),
        workload("first call, async", 1, first_async),
    ]
}

fn in_handlers<const BYTES: usize>(size: &str) -> Vec<Workload> {
    let with_future = on_async!(|C| handler::accessor::<C, BYTES>());
    let with_closure = on!(
        [OursWith, Compat, Tokio, AsyncLock, AsyncOnceCell, Asyncband],
        |C| handler::accessor::<C, BYTES>()
    );
    vec![
        workload(&format!("accessor, {size} future"), 1, with_future),
        workload(&format!("accessor, {size} closure"), 1, with_closure),
    ]
}

fn in_crowds() -> Vec<Workload> {
    let mut all = Vec::new();
    for count in [10, 1_000, 100_000] {
        let wake = on_async!(|C| by_hand::wake::<C>(count));
        all.push(workload("wake # futures", count, wake));
    }
    let cancel = on_async!(|C| by_hand::cancel::<C>(1_000));
    let tasks = on_async!(|C| crowds::tasks::<C>(10_000));
    let threads = on!([Ours, Std, OnceCell, AsyncLock, CheckedMutex], |C| {
        crowds::threads::<C>(64)
    });
    let mixed = on!([Ours, AsyncLock, Asyncband], |C| {
        crowds::mixed::<C>(32, 1_000)
    });
    all.extend([
        workload("cancel # futures", 1_000, cancel),
        workload("wake # tokio tasks", 10_000, tasks),
        workload("wake # threads", 64, threads),
        workload("wake 32 threads and 1000 tasks", 1_032, mixed),
    ]);
    for count in [300, 3_000] {
        let failures = on_async!(|C| crowds::failures::<C>(count));
        all.push(workload("# callers that fail", count, failures));
    }
    all
}

fn lazies() -> Vec<Workload> {
    let crowd = |suspensions| by_hand::wake_lazies(1_000, suspensions);
    vec![
        workload("lazy, initialized", 1, single::initialized_lazies()),
        workload("lazy, # futures, pends once", 1_000, crowd(1)),
        workload("lazy, # futures, pends 100 times", 1_000, crowd(100)),
        workload(
            "lazy that can fail, # futures, pends once",
            1_000,
            by_hand::wake_lazies_that_can_fail(1_000),
        ),
    ]
}

#[cfg(all(feature = "map", target_pointer_width = "64"))]
fn keyed() -> Vec<Workload> {
    use crate::maps::{
        self, Asyncband, AsyncbandFlights, BarePapaya, ByHand, KEYS, Keyed, Moka, OurFlights, Ours,
        Uv,
    };
    use crate::{tokens, upkeep};

    macro_rules! on_maps {
        ($key:ty, $($run:tt)*) => {
            on!(
                [Ours<$key>, Asyncband<$key>, Moka<$key>, Uv<$key>, ByHand<$key>, BarePapaya<$key>],
                $($run)*
            )
        };
    }
    macro_rules! on_flights {
        ($($run:tt)*) => { on!([OurFlights<u64>, AsyncbandFlights<u64>], $($run)*) };
    }

    let mut all = Vec::new();
    for (threads, from) in [(1, "1 thread"), (2, "2 threads")] {
        let numbers = on_maps!(u64, |M| maps::hits::<M, _>(KEYS, threads));
        let strings = on_maps!(String, |M| maps::hits::<M, _>(KEYS, threads));
        all.push(workload(&format!("map hit, u64, {from}"), KEYS, numbers));
        all.push(workload(&format!("map hit, String, {from}"), KEYS, strings));
        for (distinct, keys) in [(1, "one hot key"), (16, "16 keys")] {
            let hot = on_maps!(String, |M| maps::hits::<M, _>(distinct, threads));
            all.push(workload(&format!("map hit, {keys}, {from}"), KEYS, hot));
        }
        let token = tokens::fresh_reads(threads);
        all.push(workload(
            &format!("fresh token, {from}"),
            tokens::READS,
            token,
        ));
    }
    let first_loads = on_maps!(u64, |M| maps::first_loads::<M>());
    let map_crowd = on_maps!(u64, |M| maps::crowd::<M>(10_000, 100));
    let lone_runs = on_flights!(|M| maps::first_loads::<M>());
    let flight_crowd = on_flights!(|M| maps::crowd::<M>(10_000, 100));
    all.extend([
        workload(
            "map, refresh of a fresh value",
            KEYS,
            maps::fresh_refreshes(),
        ),
        workload(
            "map, # futures share an error",
            1_000,
            by_hand::share_an_error(1_000),
        ),
        workload(
            "map, # futures on a resumable load, pends 10 times",
            100,
            by_hand::share_a_resumable_load(100, 10),
        ),
        workload("map, first load", KEYS, first_loads),
        workload("map, # tasks on 100 keys", 10_000, map_crowd),
        workload(
            "map, # tasks on 100 resumable loads",
            10_000,
            maps::resumable_crowds(10_000, 100),
        ),
        workload(
            "new map of three keys",
            1,
            on_maps!(u64, |M| upkeep::new_maps::<M>()),
        ),
        workload("sweep of # entries", KEYS, upkeep::sweeps()),
        workload("single flight, alone", KEYS, lone_runs),
        workload("single flight, # tasks on 100 keys", 10_000, flight_crowd),
    ]);
    all
}

/// These run inside a runtime, where the feature notes the task of an initializer that is suspended, and
/// the runtime and the budget of a lazy's callers.
#[cfg(feature = "tokio")]
fn with_the_tokio_feature() -> Vec<Workload> {
    fn in_a_runtime(name: &str, items: usize, contestants: Vec<(&'static str, Run)>) -> Workload {
        let wrap = |(contestant, run): (&'static str, Run)| {
            let run = move |runs| {
                // A run never returns to the runtime, so tokio's cell would use up its budget.
                let whole_run = tokio::task::coop::unconstrained(async { run(runs) });
                crowds::two_workers().block_on(whole_run)
            };
            (contestant, Box::new(run) as Run)
        };
        let name = format!("tokio feature: {name}");
        workload(&name, items, contestants.into_iter().map(wrap).collect())
    }
    let first = on_async!(|C| single::first_async::<C>());
    let first_pending = on_async!(|C| single::first_pending::<C>());
    let wake = on_async!(|C| by_hand::wake::<C>(1_000));
    vec![
        in_a_runtime("first call, async", 1, first),
        in_a_runtime("first call, pends once", 1, first_pending),
        in_a_runtime("wake # futures", 1_000, wake),
        in_a_runtime(
            "lazy, # futures, pends once",
            1_000,
            by_hand::wake_lazies(1_000, 1),
        ),
    ]
}

fn nested() -> Vec<Workload> {
    let callers = nesting::at_two_sizes(5_000, nesting::callers);
    let chain = nesting::at_two_sizes(1_600, nesting::chain_of_lazies);
    let mut all = vec![
        workload("# nested callers", 5_000, callers),
        workload("chain of # lazies", 1_600, chain),
    ];
    for depth in [800, 8_000] {
        let recursions = nesting::blocking_recursions(depth);
        all.push(workload("blocking recursion of # keys", depth, recursions));
    }
    all
}

#[cfg(feature = "map")]
fn graphs() -> Vec<Workload> {
    use crate::graphs::{On, Shape, contestants};

    let mut all = Vec::new();
    for (shape, name) in [
        (Shape::Band, "band"),
        (Shape::Random, "random graph"),
        (Shape::Table, "table"),
        (Shape::Chain, "chain"),
        (Shape::Recursion, "recursion"),
    ] {
        for (count, on, suffix) in [
            (800, On::OneThread, ""),
            (8_000, On::OneThread, ""),
            (8_000, On::TwoWorkers, ", 2 workers"),
        ] {
            let name = format!("{name} of # keys{suffix}");
            all.push(workload(&name, count, contestants(shape, count, on)));
        }
    }
    all
}
