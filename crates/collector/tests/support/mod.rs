//! Plays the runtime's side of the channel, so that the collector is tested with no program running.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use inspector_channel::{Channel, Ring};
use inspector_collector::{Collector, Output, ProgramState, Report};
use inspector_format::note::{MemoryModel, Note};

/// The status that a program which vanishes without a word is given.
pub const KILLED: u32 = 9;

pub fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(30), "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub struct Program(pub &'static Channel);

impl Program {
    pub fn start_image(&self) {
        let image = self.0.images_started.fetch_add(1, SeqCst) + 1;
        self.await_value(&self.0.images_ready, image);
        let pid = std::process::id();
        self.note(Note::Image { pid, program: b"test", memory: MemoryModel::Auto, exact: false, stamp: 1 });
    }

    pub fn note(&self, note: Note<'_>) {
        let mut bytes = Vec::new();
        note.encode(&mut bytes);
        self.push(&self.0.notes, &bytes);
    }

    pub fn push(&self, ring: &Ring, bytes: &[u8]) {
        wait_until("there is room", || ring.push(bytes));
    }

    pub fn end(&self, wait_status: u32) {
        self.0.wait_status.store(wait_status, SeqCst);
        self.0.ending.store(1, SeqCst);
        self.await_value(&self.0.finished, 1);
    }

    pub fn await_value(&self, word: &AtomicU32, value: u32) {
        wait_until("the collector answers", || word.load(SeqCst) == value);
    }
}

/// Collects what `run` logs, and returns the report and the complaints.
pub fn collect(path: &Path, run: impl FnOnce(&Program)) -> (Report, Vec<String>) {
    let (channel, _descriptor) = Channel::create().unwrap();
    let output = Output::claim(path).unwrap();
    let (gone, complaints) = (AtomicBool::new(false), Mutex::new(Vec::new()));
    let state =
        || if gone.load(SeqCst) { ProgramState::Gone { wait_status: Some(KILLED) } } else { ProgramState::Running };
    let complain = |message: &str| complaints.lock().unwrap().push(message.to_owned());
    let report = std::thread::scope(|scope| {
        let collector = scope.spawn(|| Collector::new(channel, &output).run(state, complain));
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(&Program(channel))));
        gone.store(true, SeqCst);
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        collector.join().unwrap()
    });
    (report, complaints.into_inner().unwrap())
}
