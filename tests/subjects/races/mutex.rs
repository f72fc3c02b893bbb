// A counter in an Arc, under a Mutex and a Condvar, beside one that has neither.
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

static mut SHARED: u64 = 0;

fn main() {
    let state = Arc::new((Mutex::new(Vec::new()), Condvar::new()));
    let work = |id: u32| {
        let state = Arc::clone(&state);
        thread::spawn(move || {
            for round in 0..200 {
                state.0.lock().unwrap().push(format!("{id} {round}"));
                state.1.notify_all();
            }
            let guard = state.1.wait_while(state.0.lock().unwrap(), |all| all.len() < 400).unwrap();
            let guard = (!cfg!(racy)).then_some(guard);
            unsafe { SHARED += 1 }; // race on SHARED
            drop(guard);
        })
    };
    [work(0), work(1)].into_iter().for_each(|thread| thread.join().unwrap());
    println!("{}", unsafe { SHARED });
}
