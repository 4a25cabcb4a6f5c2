//! Random graphs of keys whose initializers need other keys, beside a vector of tokio's cells.
//!
//! Where the peer hangs this crate must raise an alarm, and everywhere else give the same value.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use once_async::{LazyAsync, OnceAsync};
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep, timeout};

use crate::common::{Counter, no_hang, paused, size};
use crate::random::{Random, seeds};

/// An initializer sleeps and then joins some keys, in each of its steps.
type Steps = Vec<(Duration, Vec<usize>)>;

#[derive(Debug)]
struct Program {
    keys: Vec<Steps>,
    /// When each request comes, and for which key.
    requests: Vec<(Duration, usize)>,
}

impl Program {
    /// Up to 60 keys, all requested at once. The last comes first for odd seeds.
    fn large(seed: u64, strays: usize) -> Self {
        let keys = generate_keys(&mut Random::new(seed), size(60, 6), strays);
        let mut requests = Vec::from_iter((0..keys.len()).map(|key| (Duration::ZERO, key)));
        if seed % 2 == 1 {
            requests.reverse();
        }
        Self { keys, requests }
    }

    /// A few keys, with requests that join attempts which are under way.
    fn small(seed: u64, strays: usize) -> Self {
        let mut random = Random::new(seed);
        let keys = generate_keys(&mut random, 5, strays);
        let mut requests = Vec::new();
        for _ in 0..2 + random.below(size(8, 2)) {
            let delay = Duration::from_millis(random.pick(&[0, 0, 1, 5, 10, 20]));
            requests.push((delay, random.below(keys.len())));
        }
        Self { keys, requests }
    }

    /// How many calls it makes if nothing fails.
    fn calls(&self) -> usize {
        let mut calls = self.requests.len();
        for (_, needs) in self.keys.iter().flatten() {
            calls += needs.len();
        }
        calls
    }
}

/// Keys need earlier ones, except for `strays` that may need any, and so may close cycles.
fn generate_keys(random: &mut Random, most: usize, strays: usize) -> Vec<Steps> {
    let (count, reach) = (1 + random.below(most), random.pick(&[2, 8, 60]));
    let mut step = |key: usize| {
        let needs = (0..random.below(4).min(key)).map(|_| key - 1 - random.below(reach.min(key)));
        let needs = Vec::from_iter(needs);
        (Duration::from_millis(random.pick(&[0, 1, 5, 20])), needs)
    };
    let mut keys = Vec::from_iter((0..count).map(|key| vec![step(key), step(key)]));
    for _ in 0..strays {
        let (_, needs) = &mut keys[random.below(count)][random.below(2)];
        needs.insert(random.below(needs.len() + 1), random.below(count));
    }
    keys
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Peer,
    Cells,
    Lazies,
    #[cfg(feature = "map")]
    Loads,
    #[cfg(feature = "map")]
    ResumableLoads,
}

const SUBJECTS: &[Subject] = &[
    Subject::Cells,
    Subject::Lazies,
    #[cfg(feature = "map")]
    Subject::Loads,
    #[cfg(feature = "map")]
    Subject::ResumableLoads,
];

type Start = Box<dyn Fn() -> BoxFuture<'static, u64> + Send + Sync>;

struct Graph {
    subject: Subject,
    keys: Vec<Steps>,
    polls: Counter,
    poll_limit: usize,
    peers: Vec<OnceCell<u64>>,
    cells: Vec<OnceAsync<u64>>,
    lazies: Vec<LazyAsync<u64, Start>>,
    #[cfg(feature = "map")]
    map: once_async::OnceMap<usize, u64>,
}

impl Graph {
    fn new(subject: Subject, keys: &[Steps], poll_limit: usize) -> Arc<Self> {
        let lazy = |graph: Weak<Self>, key| {
            LazyAsync::new(Box::new(move || graph.upgrade().unwrap().init(key)) as Start)
        };
        Arc::new_cyclic(|graph| Self {
            subject,
            keys: keys.to_vec(),
            polls: Counter::new(),
            poll_limit,
            peers: keys.iter().map(|_| OnceCell::new()).collect(),
            cells: keys.iter().map(|_| OnceAsync::new()).collect(),
            lazies: Vec::from_iter((0..keys.len()).map(|key| lazy(graph.clone(), key))),
            #[cfg(feature = "map")]
            map: once_async::OnceMap::new(),
        })
    }

    fn init(self: Arc<Self>, key: usize) -> BoxFuture<'static, u64> {
        Box::pin(async move {
            let mut value = key as u64;
            for (delay, needs) in &self.keys[key] {
                if !delay.is_zero() {
                    sleep(*delay).await;
                }
                for needed in join_all(needs.iter().map(|&need| self.clone().get(need))).await {
                    value = value.wrapping_mul(31).wrapping_add(needed);
                }
            }
            value
        })
    }

    /// Past the limit no call is polled, as a spin would keep the clock from moving.
    async fn get(self: Arc<Self>, key: usize) -> u64 {
        let mut call = pin!(self.call(key));
        let counted = poll_fn(|cx| {
            if self.polls.bump() > self.poll_limit {
                return Poll::Pending;
            }
            call.as_mut().poll(cx)
        });
        counted.await
    }

    async fn call(self: &Arc<Self>, key: usize) -> u64 {
        let init = || self.clone().init(key);
        match self.subject {
            Subject::Peer => *self.peers[key].get_or_init(init).await,
            Subject::Cells => *self.cells[key].get_or_init_with(init).await,
            Subject::Lazies => *self.lazies[key].force().await,
            #[cfg(feature = "map")]
            Subject::Loads => self.map.get_or_init(&key, init()).await,
            #[cfg(feature = "map")]
            Subject::ResumableLoads => self.map.get_or_init_resumable(&key, init()).await,
        }
    }
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Value(u64, Duration),
    Alarm,
    Hang,
}

/// Gives each request a task, and also returns the polls of all the calls. Returns `None` if they need more
/// than `poll_limit`.
fn run(subject: Subject, program: &Program, poll_limit: usize) -> Option<(Vec<Outcome>, usize)> {
    /// A lazy's attempt that has lost its callers still owns its graph. Leak checkers look here.
    static UNFINISHED: Mutex<Vec<Arc<Graph>>> = Mutex::new(Vec::new());

    let graph = Graph::new(subject, &program.keys, poll_limit);
    let results = paused().block_on(async {
        let start = Instant::now();
        let mut tasks = Vec::new();
        for &(delay, key) in &program.requests {
            let graph = Arc::clone(&graph);
            let task = tokio::spawn(async move {
                if !delay.is_zero() {
                    sleep(delay).await;
                }
                let value = graph.get(key).await;
                Outcome::Value(value, start.elapsed())
            });
            // Outside the task, so that its end does not poll a call which diagnosis has forgotten.
            tasks.push(timeout(Duration::from_secs(3_600), task));
        }
        join_all(tasks).await
    });
    let polls = graph.polls.get();
    if Arc::strong_count(&graph) > 1 {
        UNFINISHED.lock().unwrap().push(graph);
    }
    if polls > poll_limit {
        return None;
    }

    let mut outcomes = Vec::new();
    for result in results {
        outcomes.push(match result {
            Ok(Ok(value)) => value,
            Ok(Err(error)) => {
                let message = error.into_panic().downcast::<String>().unwrap();
                assert!(is_alarm(&message), "{message}");
                Outcome::Alarm
            }
            Err(_) => Outcome::Hang,
        });
    }
    Some((outcomes, polls))
}

/// An alarm in a resumable load goes to the caller that polls it, which may leave its starter with no load.
fn is_alarm(message: &str) -> bool {
    message.contains("recursive")
        || message.contains("cycle")
        || message.contains("its resumable load panicked")
}

#[derive(Clone, Copy)]
struct Rules {
    strays: usize,
    poll_limit: fn(&Program) -> usize,
    agree: fn(&Outcome, &Outcome) -> bool,
}

/// For each subject, how many polls it takes, or how it breaks the rules.
fn check(program: &Program, rules: Rules) -> Vec<Result<usize, String>> {
    let (theirs, _) = run(Subject::Peer, program, usize::MAX).unwrap();
    let poll_limit = (rules.poll_limit)(program);
    let check_one = |&subject: &Subject| {
        let Some((ours, polls)) = run(subject, program, poll_limit) else {
            return Err(format!("more than {poll_limit} polls"));
        };
        for (request, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
            if !(rules.agree)(ours, theirs) {
                return Err(format!("request {request} got {ours:?} against {theirs:?}"));
            }
        }
        Ok(polls)
    };
    SUBJECTS.iter().map(check_one).collect()
}

const SEEDS: usize = 100;

/// Panics with each seed that fails, and the smallest of their programs. Returns each subject's polls on the
/// first [`SEEDS`].
fn compare(generate: fn(u64, usize) -> Program, rules: Rules) -> BTreeMap<Subject, usize> {
    let (mut by_subject, mut totals) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::new());
    for seed in seeds(SEEDS) {
        let results = no_hang(move || check(&generate(seed, rules.strays), rules));
        for (&subject, result) in SUBJECTS.iter().zip(results) {
            match result {
                Ok(polls) if seed < SEEDS as u64 => *totals.entry(subject).or_default() += polls,
                Ok(_) => {}
                Err(fault) => by_subject.entry(subject).or_default().push((seed, fault)),
            }
        }
    }

    let mut report = String::new();
    for (subject, mut failed) in by_subject {
        failed.sort_by_cached_key(|&(seed, _)| generate(seed, rules.strays).calls());
        report += &format!("\n{subject:?}, on {} seeds:\n", failed.len());
        for (seed, fault) in &failed {
            report += &format!("  seed {seed}: {fault}\n");
        }
        let (seed, _) = failed[0];
        report += &format!("Seed {seed} is {:?}\n", generate(seed, rules.strays));
    }
    assert!(report.is_empty(), "{report}");
    totals
}

/// The limit for one program must allow for the worst, and is hundreds of times what most take. So the totals
/// are held to within a twentieth of the `known` ones, which are in the order of [`SUBJECTS`].
#[track_caller]
fn assert_polls(totals: BTreeMap<Subject, usize>, known: [usize; 4]) {
    if seeds(SEEDS).end < SEEDS as u64 {
        return;
    }
    for (subject, known) in SUBJECTS.iter().zip(known) {
        let is_near = totals[subject].abs_diff(known) <= known / 20;
        assert!(is_near, "{subject:?} should take {known} polls: {totals:?}");
    }
}

const WITHOUT_CYCLES: Rules = Rules {
    strays: 0,
    // A key ends two sleeps and gets its value, and each of those may lead to a poll of every call.
    poll_limit: |program| program.calls() * (1 + 3 * program.keys.len()),
    agree: Outcome::eq,
};

const WITH_CYCLES: Rules = Rules {
    strays: 3,
    // An alarm ends a request. After each, all may start again, and make way for 128 polls.
    poll_limit: |program| {
        let for_an_alarm = (WITHOUT_CYCLES.poll_limit)(program) + 128 * program.calls();
        (1 + program.requests.len()) * for_an_alarm
    },
    agree: |ours, theirs| match (ours, theirs) {
        // An alarm also cancels the initializers beside it, which then start again.
        (Outcome::Value(ours, _), Outcome::Value(theirs, _)) => ours == theirs,
        pair => pair == (&Outcome::Alarm, &Outcome::Hang),
    },
};

#[test]
fn without_cycles_each_key_has_the_same_value_at_the_same_time() {
    compare(Program::large, WITHOUT_CYCLES);
}

#[test]
fn without_cycles_late_requests_have_the_same_value_at_the_same_time() {
    compare(Program::small, WITHOUT_CYCLES);
}

#[test]
fn exactly_the_keys_that_hang_on_the_peer_get_an_alarm() {
    let polls = compare(Program::large, WITH_CYCLES);
    assert_polls(polls, [246_792, 303_196, 246_792, 747_672]);
}

#[test]
fn exactly_the_late_requests_that_hang_on_the_peer_get_an_alarm() {
    let polls = compare(Program::small, WITH_CYCLES);
    assert_polls(polls, [6_173, 6_322, 6_173, 5_125]);
}
