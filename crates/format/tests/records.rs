//! Every record decodes to what was encoded, and no part of one decodes.

mod sample;

use inspector_format::clock::{Clock, Reading};
use inspector_format::event::{EventCodec, MAX_EVENT_BYTES};
use inspector_format::note::Note;
use inspector_format::symbols::{SymbolRecord, Symbols};
use inspector_format::text::{decode, printable};
use inspector_format::wire::{Malformed, Source};

#[test]
fn events_round_trip_and_each_thread_decodes_on_its_own() {
    let mask = sample::mask();
    let (mut encoder, mut decoder) = (EventCodec::new(), EventCodec::new());
    for event in sample::events(&mask).repeat(2) {
        let mut bytes = Vec::new();
        encoder.encode(&event, &mut bytes);
        assert!(bytes.len() <= MAX_EVENT_BYTES);
        for length in 0..bytes.len() {
            assert_eq!(decoder.clone().decode(&mut Source(&bytes[..length])), Err(Malformed));
        }
        if event == sample::events(&mask)[0] {
            decoder = EventCodec::new();
        }
        let mut source = Source(&bytes);
        assert_eq!(decoder.decode(&mut source), Ok(event));
        assert!(source.0.is_empty());
    }
}

#[test]
fn notes_round_trip() {
    for note in sample::notes() {
        let mut bytes = Vec::new();
        note.encode(&mut bytes);
        assert_eq!(Note::decode(&mut Source(&bytes)), Ok(note));
        assert_eq!(Note::decode(&mut Source(&bytes[..bytes.len() - 1])), Err(Malformed));
    }
}

#[test]
fn a_mask_gives_back_its_lines() {
    assert_eq!(sample::mask().mask().lines().collect::<Vec<_>>(), [(0, 0b1010), (63, u64::MAX)]);
}

#[test]
fn the_clock_needs_two_readings() {
    let mut clock = Clock::default();
    clock.add(Reading { stamp: 1000, nanoseconds: 5 });
    assert_eq!(clock.nanoseconds(1000), None);
    clock.add(Reading { stamp: 1100, nanoseconds: 1005 });
    assert_eq!(clock.nanoseconds(1250), Some(2505));
    assert_eq!(clock.duration(u64::MAX), None);
}

#[test]
fn a_later_module_hides_the_variables_of_one_that_it_overlaps() {
    let module = |size| SymbolRecord::Module { base: 0x1000, size, loaded: 0, glibc: false, build_id: b"", path: b"m" };
    let mut symbols = Symbols::default();
    symbols.add(module(0x100)).unwrap();
    symbols.add(SymbolRecord::Variable { module: 0, offset: 8, size: 4, glibc: false, name: b"x" }).unwrap();
    assert_eq!(
        [0x1007, 0x1008, 0x100b, 0x100c].map(|at| symbols.variable_at(at).is_some()),
        [false, true, true, false]
    );
    symbols.add(module(0x80)).unwrap();
    assert_eq!(symbols.variable_at(0x1008), None);
}

#[test]
fn a_symbol_record_may_not_refer_to_a_missing_one() {
    for record in [
        SymbolRecord::Variable { module: 0, offset: 0, size: 1, glibc: false, name: b"x" },
        SymbolRecord::Location { address: 1, module: Some(0) },
        SymbolRecord::Frame { function: b"f", file: b"", line: 0 },
        SymbolRecord::SiteLocation { site: 1, location: 0 },
    ] {
        assert_eq!(Symbols::default().add(record), Err(Malformed));
    }
}

#[test]
fn the_manual_gives_the_tag_of_every_record() {
    let manual = include_str!("../../../docs/file-format.md");
    let sources = [include_str!("../src/event.rs"), include_str!("../src/note.rs"), include_str!("../src/symbols.rs")];
    let entry = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [tag, name, "{" | "{}", ..] if tag.parse::<u8>().is_ok() => Some(format!(" {tag} `{name}`")),
        _ => None,
    };
    let entries: Vec<_> = sources.into_iter().flat_map(str::lines).filter_map(entry).collect();
    assert!(entries.len() > 50);
    entries.iter().for_each(|entry| assert!(manual.contains(entry), "the manual lacks{entry}"));
}

#[test]
fn text_cannot_act_on_a_terminal_or_turn_a_line_round() {
    let text = decode(b"\x1b\xc2\x9b\xe2\x80\x8f\xe2\x80\xae\xff\xc3\xa9");
    assert_eq!(printable(&text), r"\u{1b}\u{9b}\u{200f}\u{202e}\xffé");
}
