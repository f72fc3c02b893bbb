// Scoped threads borrow parts of a stack array, and share a OnceLock, an RwLock, a Barrier and relaxed atomics.
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Barrier, OnceLock, RwLock};
use std::thread;

static mut SHARED: [u64; 3] = [0; 3];

fn main() {
    let (mut cells, once, total) = ([0u64; 30], OnceLock::new(), RwLock::new(0));
    let (barrier, latest) = (Barrier::new(3), AtomicU64::new(0));
    thread::scope(|scope| {
        for (id, part) in cells.chunks_mut(10).enumerate() {
            let (once, total, barrier, latest) = (&once, &total, &barrier, &latest);
            scope.spawn(move || {
                part.fill(once.get_or_init(|| vec![7; 100])[id]);
                *total.write().unwrap() += part[0];
                barrier.wait();
                println!("{}", total.read().unwrap());
                latest.store(latest.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
                unsafe { SHARED[if cfg!(racy) { 0 } else { id }] += 1 }; // race on SHARED
            });
        }
    });
    black_box((cells, unsafe { SHARED }));
}
