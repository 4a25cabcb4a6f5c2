//! Sizes and allocations, which are counted and not timed.

use std::hint::black_box;

use crate::allocator;
use crate::by_hand::{Latch, finish, hold, seats};
use crate::cells::{Async, AsyncLock, AsyncOnceCell, Asyncband, Ours, Tokio};

fn row<C: Async>() {
    let (cell, latch) = (C::default(), Latch::default());
    let large = || async {
        let buffer = [0_u64; 512];
        std::future::ready(()).await;
        black_box(&buffer)[0]
    };
    let added = size_of_val(&cell.call(large)) - size_of_val(&large());

    let (mut holder, mut seats) = (hold(&cell, &latch), seats(1_000));
    let allocations = allocator::allocations(|| {
        seats
            .iter_mut()
            .for_each(|seat| seat.register(cell.call(|| async { 2 })));
        latch.open();
        finish(&mut holder);
        finish(&mut seats);
    });
    let beside = size_of::<C>() - size_of::<u64>();
    println!("| {} | {beside} | {added} | {allocations} |", C::NAME);
}

pub fn print() {
    println!(
        "\n| Cell | Bytes beside a `u64` | Bytes added to a 4 KiB initializer | Allocations for 1000 waiters |"
    );
    println!("|---|--:|--:|--:|");
    row::<Ours>();
    row::<Tokio>();
    row::<AsyncLock>();
    row::<AsyncOnceCell>();
    row::<Asyncband>();
}
