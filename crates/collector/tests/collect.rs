//! All that a program logs reaches the file, however the program ends.

mod support;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::Ordering::SeqCst;

use inspector_collector::Output;
use inspector_format::container::Recording;
use inspector_format::note::{Note, SwitchReason};
use inspector_format::trailer::BlockedThread;
use support::{KILLED, Program, collect, wait_until};

fn log(program: &Program, slot: usize, bytes: &[u8]) {
    program.0.slots_used.fetch_max(slot as u32 + 1, SeqCst);
    program.push(&program.0.slots[slot].events, bytes);
}

fn stream(recording: &Recording, image: usize, slot: u32) -> Vec<u8> {
    recording.images[image].streams[&slot].iter().flat_map(|chunk| recording.read(chunk).unwrap()).collect()
}

#[test]
fn streams_longer_than_a_ring_arrive_whole_and_each_in_its_image() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out.cpg");
    let long: Vec<u8> =
        (0..1_000_000_u32).flat_map(|number| number.wrapping_mul(2_654_435_761).to_le_bytes()).collect();
    let (report, complaints) = collect(&path, |program| {
        program.start_image();
        long.chunks(1000).for_each(|record| log(program, 3, record));
        log(program, 0, b"before exec");
        program.start_image();
        log(program, 0, b"after exec");
        program.note(Note::Warning { text: b"Once." });
        program.note(Note::Warning { text: b"Once." });
        program.end(3 << 8);
        assert!(Recording::open(&path).unwrap().is_complete(), "released before the file was finished");
    });
    let recording = Recording::open(&path).unwrap();
    assert!(stream(&recording, 0, 3) == long);
    assert_eq!((stream(&recording, 0, 0), stream(&recording, 1, 0)), (b"before exec".into(), b"after exec".into()));
    assert_eq!(recording.trailer.unwrap().wait_status, Some(3 << 8));
    assert_eq!((report.images, report.bytes, complaints.len()), (2, recording.size, 0));
    assert_eq!(report.warnings, ["Once."]);
}

#[test]
fn a_quiet_program_is_on_disk_while_it_runs_and_complete_once_it_is_killed() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out.cpg");
    collect(&path, |program| {
        program.start_image();
        log(program, 1, b"early");
        let has_events = |recording: Recording| recording.images.iter().any(|image| !image.streams.is_empty());
        wait_until("the events are written", || Recording::open(&path).is_ok_and(has_events));
        let so_far = Recording::open(&path).unwrap();
        assert!(!so_far.is_complete() && !so_far.images[0].notes.is_empty() && so_far.clock.duration(1).is_some());
        log(program, 1, b" late");
        let slot = &program.0.slots[1];
        slot.pid.store(1234, SeqCst);
        slot.thread.store(5, SeqCst);
        slot.blocked_in.store(1, SeqCst);
    });
    let recording = Recording::open(&path).unwrap();
    assert_eq!(stream(&recording, 0, 1), b"early late");
    let trailer = recording.trailer.unwrap();
    assert_eq!((trailer.wait_status, trailer.blocked), (Some(KILLED), vec![BlockedThread { thread: 5, syscall: 0 }]));
}

#[test]
fn the_switch_that_was_applied_is_reported_even_after_one_that_was_not() {
    let (report, _) = collect("/dev/null".as_ref(), |program| {
        program.start_image();
        for (reason, applied) in
            [(SwitchReason::Atomic, false), (SwitchReason::Spin, true), (SwitchReason::Futex, true)]
        {
            program.note(Note::Switch { reason, applied, thread: 0, site: 0, stamp: 2 });
        }
    });
    assert_eq!(report.switch.map(|switch| switch.reason), Some(SwitchReason::Spin));
}

#[test]
fn a_full_disk_is_reported_once_and_releases_the_program() {
    let (report, complaints) = collect("/dev/full".as_ref(), |program| {
        program.start_image();
        program.await_value(&program.0.finished, 1);
        program.start_image();
    });
    assert!(report.cut_short);
    assert!(matches!(&complaints[..], [only] if only.contains("/dev/full") && only.contains("No space")));
}

#[test]
fn an_existing_file_is_replaced_and_made_private_only_once_the_runtime_starts() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out.cpg");
    fs::write(&path, vec![7; 100_000]).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    assert!(collect(&path, |_| {}).0.kept_earlier_file);
    assert_eq!(fs::read(&path).unwrap(), vec![7; 100_000]);

    let (report, _) = collect(&path, |program| program.start_image());
    let metadata = fs::metadata(&path).unwrap();
    assert_eq!((metadata.permissions().mode() & 0o777, metadata.len()), (0o600, report.bytes));
}

#[test]
fn a_second_recorder_is_refused_until_the_first_has_finished() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out.cpg");
    collect(&path, |program| {
        program.start_image();
        assert!(Output::claim(&path).unwrap_err().contains("another recording"));
        program.end(0);
        Output::claim(&path).unwrap();
    });
}
