//! The code that all of a recording's threads share.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use inspector_format::container::Recording;
use inspector_format::note::Note;
use inspector_format::symbols::Module;
use inspector_format::wire::Source;
use inspector_format::{STAMP_SHIFT, Stamp};
use inspector_graph::Graph;
use inspector_pt::decode::{Backing, Binary, Mapping, Runtime, Space};
use rustc_hash::FxHashMap;

/// The time stamp counter at `stamp`.
pub fn tsc(stamp: Stamp) -> u64 {
    stamp.saturating_mul(1 << STAMP_SHIFT)
}

fn addresses(module: &Module) -> Range<u64> {
    module.base..module.base.saturating_add(module.size)
}

/// The vdso, which is there from time 0, then the modules.
pub fn space(recording: &Recording, graph: &Graph, folders: &[PathBuf]) -> Space {
    let mut vdso: Vec<(u64, Vec<u8>)> = Vec::new();
    let notes = recording.images.get(graph.image).map_or(Vec::new(), |image| recording.notes(image).0);
    let mut source = Source(&notes);
    while let Ok(note) = Note::decode(&mut source) {
        let Note::Code { address, bytes } = note else { continue };
        match vdso.last_mut() {
            Some((start, code)) if start.wrapping_add(code.len() as u64) == address => code.extend(bytes),
            _ => vdso.push((address, bytes.to_vec())),
        }
    }
    let mut mappings: Vec<_> = vdso.iter().map(|(address, code)| Mapping::of_bytes(*address, code, 0)).collect();
    let (mut binaries, mut since) = (FxHashMap::default(), 0);
    for module @ Module { path, build_id, size, .. } in graph.symbols.modules.iter().filter(|it| it.size != 0) {
        let open = || Arc::new(Binary::new(OsStr::from_bytes(path).into(), build_id.clone(), *size, folders));
        let backing = Backing::Module(binaries.entry((path, build_id, size)).or_insert_with(open).clone());
        since = tsc(module.loaded).max(since);
        mappings.push(Mapping { addresses: addresses(module), backing, since });
    }
    Space::new(mappings)
}

pub fn runtime(graph: &Graph) -> Option<Runtime> {
    let modules = &graph.symbols.modules;
    let library = (0..modules.len()).find(|&index| graph.module_name(index).starts_with("libinspector"))?;
    let glibc = modules.iter().filter(|module| module.glibc).map(addresses).collect();
    Some(Runtime { library: addresses(&modules[library]), glibc })
}
