//! Futures join and leave a cell while a timer interrupt does the same, fails attempts, and at last
//! sets it. Without `critical-section`, the first interrupt that finds the chain locked never returns.

#![no_std]
#![no_main]

use core::future::{pending, ready};
use core::panic::PanicInfo;
use core::pin::pin;
use core::ptr;
use core::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};

use cortex_m::peripheral::syst::SystClkSource;
use cortex_m_rt::{entry, exception};
use cortex_m_semihosting::{debug, hprintln};
use once_async::OnceAsync;
use portable_atomic::{AtomicU32, Ordering::SeqCst};

const ROUNDS_BEFORE_SET: u32 = 5_000;
const VALUE: u32 = 42;

static CELL: OnceAsync<u32> = OnceAsync::new();
static ROUNDS: AtomicU32 = AtomicU32::new(0);
static TICKS: AtomicU32 = AtomicU32::new(0);
static FAILURES: AtomicU32 = AtomicU32::new(0);
static WAKES: AtomicU32 = AtomicU32::new(0);

#[entry]
fn main() -> ! {
    let counting = counting_waker();
    let cx = &mut Context::from_waker(&counting);
    let mut patient = pin!(CELL.wait());
    assert!(patient.as_mut().poll(cx).is_pending());

    let mut timer = cortex_m::Peripherals::take().unwrap().SYST;
    timer.set_clock_source(SystClkSource::Core);
    // The period, one more than this, is prime: ticks then fall all over a round.
    timer.set_reload(4_998);
    timer.clear_current();
    timer.enable_interrupt();
    timer.enable_counter();

    while CELL.get().is_none() {
        join_and_leave();
        ROUNDS.add(1, SeqCst);
    }
    timer.disable_interrupt();

    assert_eq!(WAKES.load(SeqCst), 1);
    assert_eq!(patient.poll(cx), Poll::Ready(&VALUE));
    let [rounds, ticks, failures] = [&ROUNDS, &TICKS, &FAILURES].map(|count| count.load(SeqCst));
    hprintln!(
        "{} rounds, {} interrupts, {} of which failed an attempt",
        rounds,
        ticks,
        failures
    );
    // The handler must often have found the cell empty, and often claimed.
    assert!(failures >= 100 && ticks - failures >= 100);
    exit(debug::EXIT_SUCCESS)
}

/// An observer, an initializer and a contender, which all give up.
fn join_and_leave() {
    let cx = &mut Context::from_waker(Waker::noop());
    let mut observer = pin!(CELL.wait());
    let mut contender = pin!(CELL.get_or_init(pending()));
    // Dropped first, so that its failure wakes the contender.
    let initializer = pin!(CELL.get_or_init(pending()));

    let is_waiting = observer.as_mut().poll(cx).is_pending();
    check(initializer.poll(cx));
    check(contender.as_mut().poll(cx));
    if is_waiting {
        // A second poll changes the kind of its node.
        check(observer.poll(cx));
    }
}

fn check(polled: Poll<&u32>) {
    assert!(matches!(polled, Poll::Pending | Poll::Ready(&VALUE)));
}

#[exception]
fn SysTick() {
    TICKS.add(1, SeqCst);
    let cx = &mut Context::from_waker(Waker::noop());
    check(pin!(CELL.wait()).poll(cx));
    if pin!(CELL.get_or_try_init(ready(Err(())))).poll(cx) == Poll::Ready(Err(())) {
        FAILURES.add(1, SeqCst);
    }
    if ROUNDS.load(SeqCst) >= ROUNDS_BEFORE_SET {
        // This is refused while the main program has the claim. A later tick will do it.
        let _ = CELL.set(VALUE);
    }
}

fn counting_waker() -> Waker {
    fn count(_: *const ()) {
        WAKES.add(1, SeqCst);
    }
    static TABLE: RawWakerVTable =
        RawWakerVTable::new(|data| RawWaker::new(data, &TABLE), count, count, |_| {});
    // SAFETY: the table's functions ignore the pointer, and touch only an atomic.
    unsafe { Waker::new(ptr::null(), &TABLE) }
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    hprintln!("{}", info);
    exit(debug::EXIT_FAILURE)
}

fn exit(status: debug::ExitStatus) -> ! {
    debug::exit(status);
    unreachable!("qemu has ended")
}
