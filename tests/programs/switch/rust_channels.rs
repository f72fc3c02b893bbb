// Rust's channels and mutexes, which are atomics and futexes, deliver every message.
//
// memory: shared (atomics, futex)
use std::sync::{Mutex, mpsc};
use std::thread;

fn main() {
    let (job_sender, jobs) = mpsc::sync_channel::<Vec<u64>>(4);
    let (result_sender, results) = mpsc::channel();
    let jobs = Mutex::new(jobs);
    let next_job = || jobs.lock().unwrap().recv();
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while let Ok(job) = next_job() {
                    result_sender.send(job.iter().sum::<u64>()).unwrap();
                }
            });
        }
        (1..=300).for_each(|length| job_sender.send(vec![2; length]).unwrap());
        drop(job_sender);
    });
    let total: u64 = results.try_iter().sum();
    assert_eq!(total, 300 * 301);
    println!("{total}");
}
