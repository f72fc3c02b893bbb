//! Shares work with a second core. If no thread can be started, the caller does all of it, with the same result.

use std::sync::Mutex;
use std::sync::mpsc::{SendError, sync_channel};
use std::thread;

/// How far a producer may get ahead of its consumer.
const ITEMS_IN_A_PIPE: usize = 4;

/// Calls `work` on each `batch` of `items`.
pub fn on_two_cores<T: Send>(items: &mut [T], batch: usize, work: impl Fn(&mut [T]) + Sync) {
    let is_worthwhile = items.len() > batch;
    let batches = Mutex::new(items.chunks_mut(batch));
    let drain = || std::iter::from_fn(|| batches.lock().ok()?.next()).for_each(&work);
    side_by_side(is_worthwhile, drain, drain);
}

/// Gives each of `slots` the value of its index.
pub fn fill<T: Send>(slots: &mut [T], value: impl Fn(usize) -> T + Sync) {
    const BATCH: usize = 1 << 12;
    let mut parts: Vec<_> = slots.chunks_mut(BATCH).zip((0..).step_by(BATCH)).collect();
    on_two_cores(&mut parts, 1, |parts| {
        for (slots, first) in parts {
            slots.iter_mut().zip(*first..).for_each(|(slot, index)| *slot = value(index));
        }
    });
}

/// Runs `ours` in this thread and, if the work is worth a thread, `theirs` in another. Otherwise `theirs` comes second.
pub fn side_by_side<A, B: Send>(
    is_worthwhile: bool,
    ours: impl FnOnce() -> A,
    theirs: impl FnOnce() -> B + Send,
) -> (A, B) {
    let theirs = Mutex::new(Some(theirs));
    let run_theirs = || theirs.lock().ok().and_then(|mut work| work.take()).map(|work| work());
    thread::scope(|scope| {
        let helper = is_worthwhile.then(|| thread::Builder::new().spawn_scoped(scope, run_theirs).ok()).flatten();
        let own = ours();
        let other = helper
            .map_or_else(run_theirs, |helper| helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        (own, other.expect("one thread takes the work"))
    })
}

/// Runs `produce` in this thread. What it sends reaches `consume` in order, in another if the work is worth a thread.
pub fn piped<T: Send, R>(
    is_worthwhile: bool,
    produce: impl FnOnce(&dyn Fn(T)) -> R,
    consume: impl FnMut(T) + Send,
) -> R {
    let consume = Mutex::new(consume);
    let take = |item| consume.lock().into_iter().zip([item]).for_each(|(mut consume, item)| consume(item));
    thread::scope(|scope| {
        let (sender, receiver) = sync_channel(ITEMS_IN_A_PIPE);
        // Unless a thread keeps the receiver, every item comes back to the sender.
        let drain = Some(move || receiver.into_iter().for_each(take)).filter(|_| is_worthwhile);
        drop(drain.map(|drain| thread::Builder::new().spawn_scoped(scope, drain)));
        produce(&|item| sender.send(item).unwrap_or_else(|SendError(item)| take(item)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_sides_run_once_with_or_without_a_thread() {
        for is_worthwhile in [false, true] {
            let (ours, theirs) = side_by_side(is_worthwhile, || thread::current().id(), || thread::current().id());
            assert_eq!(ours, thread::current().id());
            assert_eq!(theirs != ours, is_worthwhile);
        }
    }

    #[test]
    fn a_pipe_keeps_all_items_in_order_with_or_without_a_thread() {
        for is_worthwhile in [false, true] {
            let mut taken = Vec::new();
            piped(is_worthwhile, |send| (0..1000).for_each(send), |item| taken.push(item));
            assert_eq!(taken, Vec::from_iter(0..1000));
        }
    }
}
