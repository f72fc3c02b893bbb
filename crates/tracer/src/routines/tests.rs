//! Routines log exactly what the interpreter logs.

#![allow(unsafe_code)]

use bytemuck::{Zeroable, zeroed_box};
use fastrand::Rng;
use inspector_format::SiteId;
use inspector_format::event::Event;
use inspector_format::note::Frames;

use super::Routines;
use crate::Output;
use crate::accesses::Accesses;
use crate::cache::{PAGE, header};
use crate::watch::{Form, Watched};

const EXITS: usize = 6;
const PER_EXIT: usize = 9;
const VALUES: u16 = 4;
const RECORD_BYTES: u16 = 4 + 8 * VALUES;
const BASE: u64 = 0x7f12_3400_0000;

#[derive(Default)]
struct Log(Vec<String>);

impl Output for Log {
    fn push(&mut self, event: Event<'_>) {
        self.0.push(format!("{event:?}"));
    }

    fn site(&mut self, frames: &Frames) -> SiteId {
        self.0.push(format!("{frames:?}"));
        self.0.len() as SiteId
    }

    fn wants(&mut self, address: usize, _writes: bool) -> bool {
        address / PAGE % 5 != 3
    }

    fn open_batch(&mut self) {}

    fn close_batch(&mut self) {
        self.0.push("end of batch".into());
    }
}

/// The first two values of a record are pointers, the third is a small index, and the last a mask.
fn any_access(random: &mut Rng, has_atomics: bool) -> Watched {
    let (form, reads, writes) = match random.u8(..12) {
        0..4 => (Form::Read, true, false),
        4..6 => (Form::Write, false, true),
        6..8 => (Form::Plain, true, true),
        8 => (Form::Call, false, true),
        9 => (Form::Unwind, false, false),
        10 if has_atomics => (Form::Atomic, false, false),
        _ => (Form::Masked, true, random.bool()),
    };
    let in_thread_block = form == Form::Plain && random.bool();
    let base = if in_thread_block { 0 } else { [0, 4, 12][random.usize(..3)] };
    let small = [0, 8, -9, 60][random.usize(..4)] as u64;
    Watched {
        // Some share a place among the recent sites.
        instruction: 0x5555_0000_1000 + random.u64(..8) * 3 + (random.u64(..2) << 20),
        displacement: if base == 0 && !in_thread_block { BASE.wrapping_add(small) } else { small },
        base,
        index: [0, 20][random.usize(..2)],
        extra: if form == Form::Atomic { 20 } else { 28 },
        size: match form {
            Form::Call => 8,
            Form::Masked => [1, 1, 4][random.usize(..3)],
            _ => [1, 2, 4, 8, 8, 10, 16, 32, 64][random.usize(..9)],
        },
        scale: [1, 8][random.usize(..2)],
        count: [4, 32, 64][random.usize(..3)],
        form,
        reads,
        writes,
        in_thread_block,
        ..Watched::zeroed()
    }
}

fn any_record(random: &mut Rng, exit: usize, span: u64) -> Vec<u8> {
    // Some pages share a place among the near ones.
    let mut pointer = || BASE + random.u64(..span) + (random.u64(..2) << 24);
    let values = [pointer(), pointer(), random.u64(..40), random.u64(..) >> random.u8(..64)];
    header(exit as u32, RECORD_BYTES)
        .to_le_bytes()
        .into_iter()
        .chain(values.into_iter().flat_map(u64::to_le_bytes))
        .collect()
}

#[test]
fn routines_log_what_the_interpreter_does() {
    let mut routines: Box<Routines> = zeroed_box();
    let code = routines.code_range();
    // SAFETY: the pages are the box's own, and stay readable and writable.
    let result =
        unsafe { libc::mprotect(code.start as _, code.len(), libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC) };
    assert_eq!(result, 0);
    let mut encoder = iced_x86::Encoder::new(64);
    let mut both: [Box<Accesses>; 2] = [zeroed_box(), zeroed_box()];
    for seed in 0..60 {
        let random = &mut Rng::with_seed(seed);
        let watched: Vec<_> = (0..EXITS * PER_EXIT).map(|_| any_access(random, seed % 4 == 0)).collect();
        let own = |exit: usize| exit * PER_EXIT..(exit + 1) * PER_EXIT;
        routines.reset(EXITS);
        // The last exit has no routine.
        (0..EXITS - 1).for_each(|exit| routines.write(exit, RECORD_BYTES.into(), (&watched, own(exit)), &mut encoder));
        let exits: Vec<_> = (0..400).map(|_| random.usize(..EXITS)).collect();
        let records: Vec<_> = exits.iter().flat_map(|&exit| any_record(random, exit, 200 << (seed % 8))).collect();

        let logs = [false, true].map(|is_compiled| {
            let (accesses, mut log, mut done) = (&mut *both[usize::from(is_compiled)], Log::default(), 0);
            accesses.start_thread(BASE + 1000);
            while let Some(&exit) = exits.get(done) {
                let rest = &records[done * usize::from(RECORD_BYTES)..];
                if is_compiled && routines.has(exit) {
                    let (bytes, last) = routines.run(accesses, rest, &watched, &mut log);
                    done += bytes / usize::from(RECORD_BYTES);
                    assert_eq!(last, exits[done - 1]);
                    assert!(exits.get(done).is_none_or(|&next| !routines.has(next)));
                } else {
                    accesses.take(&watched[own(exit)], rest, &mut log);
                    done += 1;
                }
            }
            accesses.close_batch(&mut log);
            log.0
        });
        assert!(logs[0].len() > 20, "seed {seed} logged next to nothing");
        let difference = logs[0].iter().zip(&logs[1]).find(|(one, other)| one != other);
        assert_eq!((difference, logs[0].len()), (None, logs[1].len()), "seed {seed}");
    }
}
