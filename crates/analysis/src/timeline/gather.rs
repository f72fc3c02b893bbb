//! Turns events into deeds.

use inspector_format::container::Recording;
use inspector_format::event::{Access, Event, MapKind, Opening};
use inspector_format::mask::ByteMask;
use inspector_format::{FileId, PAGE_SIZE, SiteId, Stamp};
use inspector_graph::{BuildError, Graph, Label, NodeId, Progress, Step, limits};
use rustc_hash::FxHashMap;

use super::{Beat, Boundary, Deed, Port, Timeline};
use crate::bytes::{LINE_BYTES, Line, SPACE_END, extent, lines_in, page_of};
use crate::objects::mapping_label;

struct Gatherer<'a> {
    graph: &'a Graph,
    timeline: Timeline,
    /// The current node, and whether the thread is inside a call, until the thread ends.
    running: Option<(NodeId, bool)>,
    loader_sites: FxHashMap<SiteId, bool>,
}

impl Timeline {
    /// `graph` must have been built from `recording`.
    pub fn build(recording: &Recording, graph: &Graph, progress: Progress<'_>) -> Result<Self, BuildError> {
        let mut gatherer =
            Gatherer { graph, timeline: Self::default(), running: None, loader_sites: FxHashMap::default() };
        graph.walk(recording, progress, |step, event| {
            if gatherer.timeline.is_within_limits() {
                gatherer.add(step, event);
            }
        });
        gatherer.end_killed_thread();
        Some(gatherer.timeline)
            .filter(Self::is_within_limits)
            .ok_or(BuildError::TooLarge("the number of reads and writes"))
    }

    fn is_within_limits(&self) -> bool {
        self.deeds.len() + self.lines.len() / 2 + self.beats.len() / 4 <= limits::ACCESSES
    }
}

impl Gatherer<'_> {
    fn add(&mut self, step: Step, event: &Event<'_>) {
        let tracing = self.graph.process.tracing;
        let pages = |address, count: u64| extent(page_of(address), count.saturating_mul(PAGE_SIZE));
        match *event {
            Event::ThreadStart { stack, stack_size, .. } => {
                self.end_killed_thread();
                let (thread, first) = (self.graph.node(step.node).thread, self.timeline.beats.len());
                self.timeline.lanes.push((thread, first..first));
                self.running = Some((step.node, false));
                let label = Some(Label::Stack(thread));
                self.push(Deed::Map { bytes: extent(stack, stack_size), label, shared: false, site: 0 });
            }
            // Where every write is traced, guesses would only blur them.
            Event::Open { address, pages: count, opening: Opening::Loose } if tracing.writes => {
                self.push(Deed::Open(pages(address, count), Opening::Diffed));
            }
            Event::Changed { .. } if tracing.writes => {}
            Event::Open { address, pages: count, opening } => self.push(Deed::Open(pages(address, count), opening)),
            Event::Close { address, pages: count } => self.push(Deed::Close(pages(address, count))),
            Event::CloseAll {} => self.push(Deed::Close(0..SPACE_END)),
            Event::Touch { address, access, site } => self.add_bytes(address, 1, access, site),
            Event::Atomic { address, size, site, .. } => self.add_bytes(address, size.into(), Access::Read, site),
            Event::Changed { address, contested, bytes } => {
                self.add_lines(masked(address, bytes), Access::Write, 0, !contested);
            }
            // Binding a function hands no data to the next thread that calls it.
            Event::Accessed { site, .. } if self.is_in_loader(site) => {}
            Event::Accessed { address, access, site, bytes, .. } => {
                self.add_lines(masked(address, bytes), access, site, true);
            }
            Event::Allocate { address, size, site, by_libc } => {
                self.push(Deed::Allocate { bytes: extent(address, size), site, by_libc });
            }
            Event::Resize { address, size } => self.push(Deed::Resize(extent(address, size))),
            Event::Move { from, to, length, .. } => {
                self.push(Deed::Move { from: extent(from, length), to: to.min(SPACE_END) });
            }
            Event::Opaque { .. } => self.push(Deed::Opaque),
            Event::Input { file, address, length, site, .. } => self.add_port(Deed::Input, file, address, length, site),
            Event::Output { file, address, length, site, .. } => {
                self.add_port(Deed::Output, file, address, length, site)
            }
            Event::Map { address, length, kind, file, site, .. } => {
                let label = Some(mapping_label(self.graph, kind, file, site));
                self.push(Deed::Map {
                    bytes: extent(address, length),
                    label,
                    shared: kind == MapKind::SharedFile,
                    site,
                });
            }
            Event::Unmap { address, length, site, .. } => {
                self.push(Deed::Map { bytes: extent(address, length), label: None, shared: false, site });
            }
            _ => {}
        }
        match *event {
            Event::Call { .. } => {
                self.end_segment(step.stamp, Boundary::Call);
                self.running = Some((NodeId(step.node.0 + 1).min(self.graph.thread_of(step.node).nodes.last), true));
            }
            Event::Return { .. } => {
                self.end_segment(step.stamp, Boundary::Return);
                self.running = Some((step.node, false));
            }
            Event::ThreadEnd { .. } => {
                self.end_segment(step.stamp, Boundary::Other);
                self.running = None;
            }
            Event::ThreadStart { .. }
            | Event::Time { .. }
            | Event::Input { .. }
            | Event::Output { .. }
            | Event::Map { .. }
            | Event::Unmap { .. } => self.end_segment(step.stamp, Boundary::Other),
            _ => {}
        }
    }

    fn push(&mut self, deed: Deed) {
        self.timeline.deeds.push(deed);
    }

    fn end_segment(&mut self, stamp: Stamp, boundary: Boundary) {
        let Timeline { beats, lanes, deeds, .. } = &mut self.timeline;
        if let (Some((node, in_call)), Some((_, lane))) = (self.running, lanes.last_mut()) {
            beats.push(Beat { stamp, node, deeds_end: deeds.len() as u32, boundary, in_call });
            lane.end = beats.len();
        }
    }

    fn end_killed_thread(&mut self) {
        self.end_segment(Stamp::MAX, Boundary::Other);
    }

    fn add_port(&mut self, deed: fn(Port) -> Deed, file: FileId, address: u64, length: u64, site: SiteId) {
        if let Some(file) = self.graph.process.file_index(file) {
            self.push(deed(Port { file, site, length, address: (address != 0).then_some(address) }));
        }
    }

    fn add_bytes(&mut self, address: u64, length: u64, access: Access, site: SiteId) {
        let bytes = extent(address, length);
        self.add_lines(lines_in(&bytes, page_of(bytes.start)), access, site, true);
    }

    fn add_lines(&mut self, lines: impl Iterator<Item = Line>, access: Access, site: SiteId, certain: bool) {
        let start = self.timeline.lines.len() as u32;
        self.timeline.lines.extend(lines.filter(|&(_, bits)| bits != 0));
        let lines = start..self.timeline.lines.len() as u32;
        if access != Access::Write && !lines.is_empty() {
            self.push(Deed::Read(lines.clone(), site));
        }
        if access != Access::Read && !lines.is_empty() {
            self.push(Deed::Write { lines, site, certain });
        }
    }

    fn is_in_loader(&mut self, site: SiteId) -> bool {
        let graph = self.graph;
        *self.loader_sites.entry(site).or_insert_with(|| {
            let module = graph.symbols.site(site).next().and_then(|location| location.module);
            module.is_some_and(|module| {
                graph.symbols.modules[module].glibc && graph.module_name(module).starts_with("ld-")
            })
        })
    }
}

fn masked(address: u64, bytes: ByteMask<'_>) -> impl Iterator<Item = Line> {
    let page = page_of(address.min(SPACE_END));
    bytes.lines().map(move |(line, bits)| (page + line as u64 * LINE_BYTES, bits))
}
