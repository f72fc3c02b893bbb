//! Plays streams into a ring, and reads the cut that comes out.

use std::os::unix::fs::MetadataExt;

use inspector_format::container::Writer;
use inspector_format::cut::{Hold, Resumed};
use inspector_format::event::{Event, Opening, PSB};
use inspector_format::note::{FileKind, MemoryModel, Note};
use inspector_format::sync_op::{ObjectKind, SyncOp};
use inspector_format::wire;

use super::*;

struct Player {
    writer: Writer<Ring>,
    codecs: BTreeMap<u32, EventCodec>,
}

impl Player {
    /// Thread `n` runs in stream `n`.
    fn new(capacity: usize, threads: u32) -> Self {
        let mut player = Self { writer: Writer::new(Ring::new(capacity), false).unwrap(), codecs: BTreeMap::new() };
        player.writer.image().unwrap();
        for thread in 0..threads {
            let start =
                Event::ThreadStart { thread, tid: 1, handle: 2, stack: 3, stack_size: 4, routine: 0, stamp: now() };
            player.log(thread, &[start]);
        }
        player
    }

    fn log(&mut self, stream: u32, events: &[Event<'_>]) -> usize {
        let mut bytes = Vec::new();
        events.iter().for_each(|event| self.codecs.entry(stream).or_default().encode(event, &mut bytes));
        self.writer.events(stream, &bytes).unwrap();
        bytes.len()
    }

    fn finished_call(&mut self, stream: u32, op: SyncOp, object: u64) {
        self.log(stream, &[call(op, object, now()), Event::Return { error: 0, stamp: now() }]);
    }

    fn age_all(&mut self) {
        self.writer.output_mut().age(now());
    }

    fn source(&mut self) -> Source {
        self.writer.output_mut().source().unwrap()
    }
}

fn call(op: SyncOp, object: u64, stamp: Stamp) -> Event<'static> {
    Event::Call { op, object, second: 0, site: 0, resumed: false, stamp }
}

fn written(source: &Source) -> Recording {
    Recording::from_bytes(source.copy(Vec::new()).unwrap().into_inner()).unwrap()
}

/// Checks the events that follow the stream's `ThreadStart`.
fn check_stream(recording: &Recording, stream: u32, check: impl FnOnce(&[Event<'_>])) {
    let bytes: Vec<u8> =
        recording.images[0].streams[&stream].iter().flat_map(|chunk| recording.read(chunk).unwrap()).collect();
    let (mut source, mut codec) = (wire::Source(&bytes), EventCodec::new());
    let events: Vec<_> = std::iter::from_fn(|| codec.decode(&mut source).ok()).collect();
    assert!(matches!(events[0], Event::ThreadStart { .. }));
    check(&events[1..]);
}

#[test]
fn what_aged_out_is_restated_and_packets_start_at_a_psb() {
    let mut player = Player::new(SLOT_BYTES, 1);
    let block = |address, size| Event::Allocate { address, size, site: 7, by_libc: false };
    let open = |address, pages| Event::Open { address, pages, opening: Opening::Loose };
    let code = Event::Code { address: 0x9000, bytes: &[0xc3] };
    player
        .log(0, &[block(0x100, 16), block(0x110, 16), block(0x200, 8), Event::Free { address: 0x200, site: 0 }, code]);
    player.log(0, &[open(0x1000, 3), Event::Close { address: 0x2000, pages: 1 }, Event::Branches { packets: &PSB }]);
    player.finished_call(0, SyncOp::ReadLock, 0x10);
    player.finished_call(0, SyncOp::MutexLock, 0x20);
    player.finished_call(0, SyncOp::MutexLock, 0x30);
    player.finished_call(0, SyncOp::MutexUnlock, 0x30);
    player.age_all();
    let (late_psb, outcomes) = ([&[6], &PSB[..]].concat(), Event::Branches { packets: &[4] });
    player.log(0, &[outcomes, Event::Branches { packets: &late_psb }, outcomes, open(0x5000, 1)]);

    let recording = written(&player.source());
    let cut = recording.images[0].cut.as_ref().unwrap();
    assert_eq!(cut.resumed, [Resumed { thread: 0, node: 4 }]);
    assert_eq!(
        cut.holds,
        [(0x10, true), (0x20, false)].map(|(object, shared)| Hold { thread: 0, object, shared, depth: 1 })
    );
    let restated = [block(0x100, 16), block(0x110, 16), code, open(0x1000, 1), open(0x3000, 1)];
    let kept = [Event::Branches { packets: &PSB }, outcomes, open(0x5000, 1)];
    check_stream(&recording, 0, |events| assert_eq!(events, [&restated[..], &kept].concat()));
}

#[test]
fn the_buffer_of_a_stream_stays_lent_until_it_is_freed() {
    let mut player = Player::new(SLOT_BYTES, 1);
    let lent = |address| Event::Lent { address, length: 64 };
    let block = Event::Allocate { address: 0x200, size: 64, site: 0, by_libc: false };
    player.log(0, &[lent(0x100), block, lent(0x200), Event::Free { address: 0x200, site: 0 }]);
    player.age_all();
    check_stream(&written(&player.source()), 0, |events| assert_eq!(events, [lent(0x100)]));
}

#[test]
fn a_copy_of_a_damaged_recording_is_not_passed_off_as_whole() {
    let mut writer = Writer::new(Vec::new(), false).unwrap();
    writer.image().unwrap();
    let recording = Recording::from_bytes([writer.into_inner(), vec![0; 32]].concat()).unwrap();
    let source = Source { recording, resumptions: BTreeMap::new(), cut: Cut::default() };
    assert!(source.copy(Vec::new()).is_err_and(|error| error.to_string().contains("wrong checksum")));
}

#[test]
fn an_arrival_in_a_full_round_is_not_counted_into_the_next() {
    let mut player = Player::new(SLOT_BYTES, 2);
    player.log(0, &[Event::ObjectInit { kind: ObjectKind::Barrier, address: 8, value: 2, site: 0 }]);
    player.log(1, &[call(SyncOp::BarrierWait, 8, now())]);
    player.finished_call(0, SyncOp::BarrierWait, 8);
    player.log(0, &[call(SyncOp::BarrierWait, 8, now())]);
    player.age_all();
    let recording = written(&player.source());
    check_stream(&recording, 0, |events| assert!(matches!(events, [.., Event::Call { resumed: false, .. }])));
    check_stream(&recording, 1, |events| assert!(matches!(events, [.., Event::Call { resumed: true, .. }])));
}

#[test]
fn a_cut_ends_before_an_acquire_whose_release_may_not_have_been_drained() {
    let (mut player, stamp) = (Player::new(SLOT_BYTES, 2), now());
    player.log(0, &[Event::Time { stamp: stamp + 1 }, Event::Time { stamp: stamp + 9 }]);
    player.log(1, &[call(SyncOp::MutexLock, 8, stamp)]);
    let late = player.log(1, &[Event::Return { error: 0, stamp: stamp + 5 }]);
    for (late, kept) in [(late, 1), (0, 2)] {
        let mut source = player.source();
        source.end_at(stamp + 100, &[0, late]).unwrap();
        (0..2).for_each(|stream| check_stream(&written(&source), stream, |events| assert_eq!(events.len(), kept)));
    }
}

#[test]
fn neither_stampless_events_nor_blocks_nor_closed_files_overfill_it() {
    const CAPACITY: usize = 100_000;
    let (mut player, mut seed) = (Player::new(CAPACITY, 1), 1_u64);
    let mut random = move || {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        seed >> 24
    };
    let encoded =
        |notes: &[Note<'_>]| notes.iter().fold(Vec::new(), |mut bytes, note| (note.encode(&mut bytes), bytes).1);
    let file = |id, device, inode| Note::File { id, kind: FileKind::Socket, device, inode, path: b"" };
    let held = tempfile::tempfile().unwrap();
    let still_open = file(1, held.metadata().unwrap().dev(), held.metadata().unwrap().ino());
    let image =
        Note::Image { pid: std::process::id(), program: b"", memory: MemoryModel::Auto, exact: false, stamp: 0 };
    player.writer.notes(&encoded(&[image, still_open])).unwrap();
    for round in 1..1500 {
        let files: Vec<_> = (0..20).map(|index| file(round * 20 + index, 1, random())).collect();
        player.writer.notes(&encoded(&files)).unwrap();
        let blocks: Vec<_> =
            (0..100).map(|_| Event::Allocate { address: random(), size: 8, site: 1, by_libc: false }).collect();
        player.log(0, &blocks);
        player.writer.output_mut().make_room();
        if round % 100 == 99 && round > 200 {
            let recording = written(&player.source());
            assert!((CAPACITY / 3..=CAPACITY).contains(&(recording.size as usize)), "{} bytes", recording.size);
            let notes = recording.notes(&recording.images[0]).0;
            assert!(notes.starts_with(&encoded(&[image, still_open])) && notes.ends_with(&encoded(&files)));
        }
    }
}
