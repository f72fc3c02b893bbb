//! Whatever is done to a file, the reader gives its intact part or names the problem.

mod sample;

use inspector_format::clock::Reading;
use inspector_format::container::{ChunkKind, DamageKind, OpenError, Recording, Writer, limits};
use inspector_format::event::EventCodec;
use inspector_format::note::Note;
use inspector_format::symbols::SymbolRecord;
use inspector_format::trailer::{BlockedThread, Trailer};
use inspector_format::wire::Source;

const HEADER_BYTES: usize = 16;
const CHUNK_HEADER_BYTES: usize = 20;
const STREAM: u32 = 7;

fn trailer() -> Trailer {
    Trailer { wait_status: Some(0), wall_nanoseconds: 99, blocked: vec![BlockedThread { thread: 1, syscall: 0 }] }
}

fn encoded_events() -> Vec<u8> {
    let (mut codec, mut bytes) = (EventCodec::new(), Vec::new());
    sample::events(&sample::mask()).repeat(4).iter().for_each(|event| codec.encode(event, &mut bytes));
    bytes
}

/// Two images, and the offset at which each chunk ends.
fn sample_file() -> (Vec<u8>, Vec<usize>) {
    let (mut notes, mut symbols) = (Vec::new(), Vec::new());
    sample::notes().iter().for_each(|note| note.encode(&mut notes));
    [
        SymbolRecord::Module { base: 0x1000, size: 0x1000, loaded: 2, glibc: false, build_id: b"\x01", path: b"\xff" },
        SymbolRecord::Variable { module: 0, offset: 0x800, size: 4, glibc: false, name: b"x" },
        SymbolRecord::Location { address: 0x1234, module: Some(0) },
        SymbolRecord::Frame { function: b"main", file: b"a.c", line: 3 },
        SymbolRecord::SiteLocation { site: 1, location: 0 },
    ]
    .iter()
    .for_each(|record| record.encode(&mut symbols));

    let mut writer = Writer::new(Vec::new(), false).unwrap();
    writer.clock(Reading { stamp: 0, nanoseconds: 0 }).unwrap();
    for _ in 0..2 {
        writer.image().unwrap();
        writer.notes(&notes).unwrap();
        writer.events(STREAM, &encoded_events()).unwrap();
        writer.chunk(0x4000, 0, b"an optional kind from the future").unwrap();
        writer.events(STREAM, &encoded_events()).unwrap();
        writer.symbols(&symbols).unwrap();
    }
    writer.clock(Reading { stamp: 10, nanoseconds: 100 }).unwrap();
    writer.trailer(&trailer()).unwrap();
    let file = writer.into_inner();
    let next = |&start: &usize| {
        let stored = file.get(start + 8..start + 12)?;
        Some(start + CHUNK_HEADER_BYTES + u32::from_le_bytes(stored.try_into().unwrap()) as usize)
    };
    let boundaries = std::iter::successors(Some(HEADER_BYTES), next).collect();
    (file, boundaries)
}

/// Decodes all that can be, and returns the number of records.
fn walk(recording: &Recording) -> usize {
    let mut records = 0;
    for image in &recording.images {
        let (notes, _) = recording.notes(image);
        let mut source = Source(&notes);
        records += std::iter::from_fn(|| Note::decode(&mut source).ok()).count();
        records += recording.symbols(image).0.site(1).count();
        for chunks in image.streams.values() {
            let mut codec = EventCodec::new();
            for bytes in chunks.iter().map_while(|chunk| recording.read(chunk).ok()) {
                assert!(bytes.len() <= limits::CHUNK_BYTES);
                let mut source = Source(&bytes);
                records += std::iter::from_fn(|| codec.decode(&mut source).ok()).count();
            }
        }
    }
    records
}

fn damage_of(write: impl FnOnce(&mut Writer<Vec<u8>>) -> std::io::Result<()>) -> DamageKind {
    let mut writer = Writer::new(Vec::new(), false).unwrap();
    write(&mut writer).unwrap();
    Recording::from_bytes(writer.into_inner()).unwrap().damage.unwrap().kind
}

#[test]
fn a_whole_file_gives_back_what_was_written() {
    let recording = Recording::from_bytes(sample_file().0).unwrap();
    assert!(recording.is_complete() && !recording.holds_program_data);
    assert_eq!(recording.trailer, Some(trailer()));
    assert_eq!(recording.clock.nanoseconds(5), Some(50));
    assert_eq!(recording.images.len(), 2);
    let chunk = &recording.images[1].streams[&STREAM][1];
    assert!(chunk.stored_bytes() < chunk.plain_bytes());
    assert_eq!(recording.read(chunk).unwrap(), encoded_events());
    let (symbols, damage) = recording.symbols(&recording.images[1]);
    let location = symbols.site(1).next().unwrap();
    assert_eq!((damage, location.offset, location.frames[0].line), (None, 0x234, 3));
    assert_eq!(symbols.modules[0].path, b"\xff");
}

#[test]
fn the_header_says_whether_there_is_program_data() {
    let file = Writer::new(Vec::new(), true).unwrap().into_inner();
    assert!(Recording::from_bytes(file).unwrap().holds_program_data);
}

#[test]
fn truncation_at_any_byte_keeps_every_whole_chunk() {
    let (file, boundaries) = sample_file();
    let mut records = 0;
    for length in 0..file.len() {
        let result = Recording::from_bytes(file[..length].to_vec());
        let Some(&intact) = boundaries.iter().rfind(|&&boundary| boundary <= length) else {
            assert!(result.is_err());
            continue;
        };
        let recording = result.unwrap();
        let damage = recording.damage.unwrap();
        assert_eq!(damage.offset, intact as u64);
        assert_eq!(damage.kind, if intact == length { DamageKind::Unfinished } else { DamageKind::Truncated });
        assert!(walk(&recording) >= records);
        records = walk(&recording);
    }
    assert_eq!(records, walk(&Recording::from_bytes(file).unwrap()));
}

#[test]
fn any_flipped_bit_is_noticed_in_its_own_chunk() {
    let (file, boundaries) = sample_file();
    for bit in 0..file.len() * 8 {
        let mut damaged = file.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let noticed_at = Recording::from_bytes(damaged).ok().map(|recording| recording.damage.unwrap().offset as usize);
        assert_eq!(noticed_at, boundaries.iter().copied().rfind(|&boundary| boundary <= bit / 8));
    }
}

/// The checksum is put right after each mutation, so that the damage reaches the decompressor and the decoders.
#[test]
fn mutations_behind_a_valid_checksum_lose_nothing_before_them() {
    let (file, boundaries) = sample_file();
    let records_before: Vec<_> =
        boundaries.iter().map(|&end| walk(&Recording::from_bytes(file[..end].to_vec()).unwrap())).collect();
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    let mut below = |bound: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % bound
    };
    for round in 0..20_000 {
        let index = below(boundaries.len() - 1);
        let mut mutant = file.clone();
        let chunk = &mut mutant[boundaries[index]..boundaries[index + 1]];
        for _ in 0..=below(4) {
            chunk[below(chunk.len())] = [0, 0x7f, 0x80, 0xff, below(8) as u8, below(256) as u8][below(6)];
        }
        let checksum = crc32fast::hash(&[&chunk[..16], &chunk[CHUNK_HEADER_BYTES..]].concat());
        chunk[16..CHUNK_HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
        assert!(walk(&Recording::from_bytes(mutant).unwrap()) >= records_before[index], "round {round}");
    }
}

#[test]
fn a_claimed_size_is_checked_before_it_is_allocated() {
    let (mut file, _) = sample_file();
    file[HEADER_BYTES + 8..HEADER_BYTES + 16].fill(0xff);
    assert_eq!(Recording::from_bytes(file).unwrap().damage.unwrap().kind, DamageKind::OverLimit("a chunk's size"));
}

#[test]
fn notes_that_unpack_beyond_the_limit_are_cut_off() {
    let zeros = vec![0; limits::CHUNK_BYTES];
    let kind = damage_of(|writer| {
        writer.image()?;
        (0..=limits::TABLE_BYTES / zeros.len() as u64).try_for_each(|_| writer.notes(&zeros))
    });
    assert_eq!(kind, DamageKind::OverLimit("the size of the notes"));
}

#[test]
fn reading_stops_at_a_chunk_that_cannot_be_understood() {
    assert_eq!(damage_of(|writer| writer.chunk(0x7f, 0, b"")), DamageKind::UnknownKind(0x7f));
    assert_eq!(damage_of(|writer| writer.events(0, b"before any image")), DamageKind::Malformed);
    assert_eq!(damage_of(|writer| writer.chunk(ChunkKind::Trailer as u16, 0, b"")), DamageKind::Malformed);
}

#[test]
fn other_files_are_named() {
    let cases: [(&[u8], &str); 7] = [
        (b"", "an empty file"),
        (b"PERFILE2\x68\0\0\0\0\0\0\0", "perf.data"),
        (b"\x7fELF\x02\x01", "ELF"),
        (b"\x1f\x8b\x08\0", "gzip"),
        (b"digraph {}\n", "text"),
        (b"\x89CPG\n\x1a\n\x01\0\0\0\0\0\0\0\0", "line ends"),
        (&[0; 64], "unknown kind"),
    ];
    for (bytes, name) in cases {
        let message = Recording::from_bytes(bytes.to_vec()).unwrap_err().to_string();
        assert!(message.contains(name), "{message}");
    }
    assert!(matches!(Recording::open("/".as_ref()), Err(OpenError::NotARecording("a directory"))));
    assert!(matches!(Recording::open("/dev/zero".as_ref()), Err(OpenError::NotARecording(_))));
}

#[test]
fn a_newer_version_is_named() {
    let (mut file, _) = sample_file();
    file[8] += 1;
    assert!(matches!(Recording::from_bytes(file), Err(OpenError::NewerVersion(2))));
}
