//! Shares work with a second core.

use std::sync::Mutex;
use std::thread;

/// Calls `work` on each `batch` of `items`. If no thread can be started, the caller does all of them.
pub fn on_two_cores<T: Send>(items: &mut [T], batch: usize, work: impl Fn(&mut [T]) + Sync) {
    let is_worthwhile = items.len() > batch;
    let batches = Mutex::new(items.chunks_mut(batch));
    let drain = || std::iter::from_fn(|| batches.lock().ok()?.next()).for_each(&work);
    thread::scope(|scope| {
        if is_worthwhile {
            let _ = thread::Builder::new().spawn_scoped(scope, drain);
        }
        drain();
    });
}
