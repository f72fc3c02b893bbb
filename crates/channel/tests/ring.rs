//! A ring delivers every byte once and in order, across the end of its buffer and of its counters.

use std::sync::atomic::Ordering;

use inspector_channel::{Channel, RING_BYTES, Ring};

fn new_ring() -> &'static Ring {
    &Channel::create().unwrap().0.notes
}

#[test]
fn a_record_that_does_not_fit_is_refused_whole() {
    let ring = new_ring();
    assert!(ring.push(&vec![1; RING_BYTES - 2]));
    assert!(!ring.push(&[2; 3]));
    assert!(ring.push(&[3; 2]));
    let mut taken = Vec::new();
    assert_eq!(ring.drain(&mut taken), RING_BYTES);
    assert_eq!(taken[RING_BYTES - 3..], [1, 3, 3]);
    assert_eq!(ring.backlog(), 0);
}

#[test]
fn records_survive_the_wrap_of_the_buffer_and_of_the_counters() {
    let ring = new_ring();
    let record: Vec<u8> = (0..RING_BYTES - 4099).map(|index| (index % 251) as u8).collect();
    let mut taken = Vec::new();
    for _ in 0..(1 << 32) / record.len() + 2 {
        assert!(ring.push(&record));
        taken.clear();
        ring.drain(&mut taken);
        assert!(taken == record);
    }
    assert!((ring.taken.load(Ordering::Relaxed) as usize) < 3 * RING_BYTES, "the counters did not wrap");
}

#[test]
fn a_concurrent_reader_sees_only_whole_records() {
    const RECORDS: u64 = 300_000;
    const RECORD_BYTES: usize = 24;
    let ring = new_ring();
    let record = |number: u64| number.to_le_bytes().repeat(RECORD_BYTES / 8);
    std::thread::spawn(move || {
        for number in 0..RECORDS {
            while !ring.push(&record(number)) {
                std::thread::yield_now();
            }
        }
    });
    let mut next = 0;
    while next < RECORDS {
        let mut taken = Vec::new();
        ring.drain(&mut taken);
        for found in taken.chunks(RECORD_BYTES) {
            assert_eq!(found, record(next));
            next += 1;
        }
    }
}

#[test]
fn a_scribbled_counter_yields_no_more_than_the_ring_holds() {
    let ring = new_ring();
    ring.taken.store(0xdead_beef, Ordering::Relaxed);
    assert_eq!(ring.drain(&mut Vec::new()), RING_BYTES);
}
