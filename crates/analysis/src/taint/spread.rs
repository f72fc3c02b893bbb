//! One pass over the timeline, which moves taint between bytes, threads and files.
//!
//! A segment's reads and writes may have happened at any point in it. So its reads are checked, and its writes marked,
//! at both its ends; what it overwrites is cleared only at the later. Where a thread turns out at the end of a segment
//! to be tainted, the marks at the start were missed, and it takes another pass to make them.

use std::ops::Range;

use inspector_format::SiteId;
use inspector_format::note::FileKind;
use inspector_format::sync_op::Effect;
use inspector_graph::{Graph, Label, NodeId, Progress, RangeMap, Span};

use super::Sources;
use super::memory::{Memory, View};
use super::shadow::Mark;
use super::trail::Certainty::{Exact, Possible, Unlikely};
use super::trail::{Action, Findings, Reached, Step, Taint};
use crate::bytes::extent;
use crate::timeline::{Boundary, Deed, Lines, Port, Segment, Timeline};

pub struct Pass<'a> {
    graph: &'a Graph,
    timeline: &'a Timeline,
    sources: &'a Sources,
    findings: &'a mut Findings,
    memory: Memory<'a>,
    /// By thread index.
    views: Vec<View>,
    /// By thread index, what it last took from a file without bringing it into memory.
    in_transit: Vec<Option<Taint>>,
    /// The file behind each mapping, whether writes reach it, and the site of the mapping.
    mapped: RangeMap<(u32, bool, SiteId)>,
}

impl<'a> Pass<'a> {
    pub fn run(
        graph: &'a Graph,
        timeline: &'a Timeline,
        sources: &'a Sources,
        findings: &'a mut Findings,
        progress: Progress<'_>,
    ) {
        (findings.reached, findings.opaque_calls, findings.is_unsettled) = Default::default();
        let (views, in_transit) = graph.threads().iter().map(|_| (View::default(), None)).unzip();
        let (memory, mapped) = (Memory::new(graph), RangeMap::default());
        let mut pass = Self { graph, timeline, sources, findings, memory, views, in_transit, mapped };
        timeline.replay(progress, |ended, next| {
            pass.end(ended);
            match next {
                Some(next) => pass.begin(next),
                None => pass.views[ended.thread as usize] = View::default(),
            }
        });
    }

    fn taint_of(&self, segment: &Segment<'_>) -> Option<Taint> {
        self.findings.threads[segment.thread as usize].at(segment.index as u64)
    }

    fn begin(&mut self, segment: &Segment<'_>) {
        let mut is_checked = false;
        for deed in segment.deeds {
            match deed {
                Deed::Open(pages, opening) => self.views[segment.thread as usize].open(pages, *opening, &self.memory),
                Deed::Read(lines, site) => _ = self.read(segment, lines, *site),
                Deed::Allocate { .. } | Deed::Resize(_) => {
                    // The thread may have read the old block first.
                    if !std::mem::replace(&mut is_checked, true) {
                        self.read_open_pages(segment);
                    }
                    self.memory.renew(deed);
                }
                _ => {}
            }
        }
        self.read_open_pages(segment);
        self.write(segment, false);
    }

    fn end(&mut self, segment: &Segment<'_>) {
        for deed in segment.deeds {
            if let Deed::Read(lines, site) = deed {
                self.findings.is_unsettled |= self.read(segment, lines, *site);
            }
        }
        self.findings.is_unsettled |= self.read_open_pages(segment);
        self.write(segment, true);
        for deed in segment.deeds {
            match deed {
                Deed::Open(pages, opening) => self.views[segment.thread as usize].open(pages, *opening, &self.memory),
                Deed::Close(pages) => self.views[segment.thread as usize].close(pages),
                Deed::Move { from, to } => {
                    if let Some((mark, _)) = self.memory.best_in(from, segment.node) {
                        let moved = Mark { taint: mark.taint.at_best(Possible), ..mark };
                        self.memory.shadow.mark_range(&extent(*to, from.end - from.start), moved);
                    }
                }
                Deed::Opaque => {
                    self.findings.opaque_calls +=
                        u64::from(self.taint_of(segment).is_some_and(|own| own.certainty < Unlikely));
                }
                Deed::Input(port) => self.input(segment, port),
                Deed::Output(port) => self.output(segment, port),
                Deed::Map { bytes, label, shared, site } => {
                    self.memory.renew(deed);
                    self.map(segment, bytes, *label, *shared, *site);
                }
                _ => {}
            }
        }
        self.views[segment.thread as usize].end_segment();
        self.synchronise(segment);
    }

    /// Says whether the read tainted the thread.
    fn read(&mut self, segment: &Segment<'_>, lines: &Lines, site: SiteId) -> bool {
        if !self.findings.threads[segment.thread as usize].lacks(Exact, segment.index as u64) {
            return false;
        }
        let found = self.memory.best_in_lines(self.timeline.lines(lines), segment.node);
        found.is_some_and(|(mark, address)| self.receive(segment, &mark, address, Some(site)))
    }

    /// Says whether an open page tainted the thread.
    fn read_open_pages(&mut self, segment: &Segment<'_>) -> bool {
        let process = &self.graph.process;
        // In a deterministic run the runtime formats what is printed, and the tracer does not see it read.
        let prints =
            || process.seed.is_some() && matches!(segment.deeds.last(), Some(Deed::Output(Port { address: None, .. })));
        let is_moot = segment.in_call || process.tracing.reads && !prints();
        if is_moot || !self.findings.threads[segment.thread as usize].lacks(Possible, segment.index as u64) {
            return false;
        }
        let found = self.views[segment.thread as usize].best_exposure(&self.memory, segment.node);
        found.is_some_and(|(mark, address)| self.receive(segment, &mark, address, None))
    }

    fn receive(&mut self, segment: &Segment<'_>, mark: &Mark, address: u64, site: Option<SiteId>) -> bool {
        if !self.findings.threads[segment.thread as usize].lacks(mark.taint.certainty, segment.index as u64) {
            return false;
        }
        let action = Action::ReadMemory { object: self.memory.objects.at(address), seen: site.is_some() };
        let step = Step { action, node: segment.node, site: site.unwrap_or(0), giver: self.giver(mark, segment.node) };
        self.findings.taint_thread(segment.thread, segment.index, Some(mark.taint), step)
    }

    /// The node of a mark that `reader` most likely saw.
    fn giver(&self, mark: &Mark, reader: NodeId) -> Option<(NodeId, SiteId)> {
        let Span { first, last } = mark.nodes;
        Some((if self.graph.node(last).start <= self.graph.node(reader).end { last } else { first }, mark.site))
    }

    fn write(&mut self, segment: &Segment<'_>, is_over: bool) {
        let (taint, node) = (self.taint_of(segment), segment.node);
        for deed in segment.deeds {
            let Deed::Write { lines, site, certain } = deed else { continue };
            let lines = self.timeline.lines(lines);
            if *certain && is_over {
                self.memory.overwrite(lines, node, taint);
            }
            if let Some(taint) = taint.map(|taint| taint.at_best(if *certain { Exact } else { Possible })) {
                self.memory.mark_lines(lines, Mark::new(taint, node, *site));
                self.write_through(segment, &extent(lines[0].0, 1), taint, *site);
            }
        }
        let Some(taint) = taint.map(|taint| taint.at_best(Possible)) else { return };
        for pages in self.views[segment.thread as usize].take_unmarked_loose_pages(taint) {
            self.memory.shadow.mark_range(&pages, Mark { is_loose: true, ..Mark::new(taint, node, 0) });
            self.write_through(segment, &pages, taint, 0);
        }
    }

    /// Writes to a shared mapping go to its file.
    fn write_through(&mut self, segment: &Segment<'_>, bytes: &Range<u64>, taint: Taint, site: SiteId) {
        let shared: Vec<_> = self.mapped.overlapping(bytes.clone()).filter(|(_, (_, shared, _))| *shared).collect();
        for (_, (file, _, mapped_at)) in shared {
            let site = if site == 0 { mapped_at } else { site };
            let step = Step { action: Action::WroteMapping(file), node: segment.node, site, giver: None };
            self.reach(segment, file, 0, taint, step);
        }
    }

    /// What comes out of `file` at the end of `segment`. `Some(None)` is the data of a source itself.
    fn contents(&self, file: u32, segment: &Segment<'_>) -> Option<Option<Taint>> {
        if self.sources.files.contains(&file) {
            return Some(None);
        }
        self.findings.files.get(&self.channel(file)?)?.at(segment.end).map(Some)
    }

    /// The key under which what is written to `file` may come back.
    fn channel(&self, file: u32) -> Option<Option<u32>> {
        match self.graph.process.files[file as usize].kind {
            FileKind::Device => None,
            FileKind::Socket => Some(None),
            FileKind::Regular | FileKind::Pipe | FileKind::Other => Some(Some(self.graph.process.inode(file))),
        }
    }

    fn input(&mut self, segment: &Segment<'_>, port: &Port) {
        let (contents, node, thread) = (self.contents(port.file, segment), segment.node, segment.thread as usize);
        let step = Step { action: Action::ReadFile(port.file), node, site: port.site, giver: None };
        let Some(buffer) = port.buffer() else {
            self.in_transit[thread] = contents.map(|before| self.findings.extend(before, step));
            return;
        };
        self.memory.overwrite_range(&buffer, node);
        let Some(before) = contents else { return };
        self.findings.taint_thread(segment.thread, segment.index + 1, before, step);
        if let Some(own) = self.findings.threads[thread].at(segment.index as u64 + 1) {
            let taint = own.at_best(before.map_or(Exact, |before| before.certainty));
            // Threads take turns at a stream's buffer under a lock that the recording does not show.
            let is_public = self.memory.is_libc_block(buffer.start);
            self.memory.shadow.mark_range(&buffer, Mark { is_public, ..Mark::new(taint, node, port.site) });
        }
    }

    fn output(&mut self, segment: &Segment<'_>, port: &Port) {
        let step = |object, giver| Step {
            action: Action::Wrote(port.file, object),
            node: segment.node,
            site: port.site,
            giver,
        };
        let (carried, own) = match port.buffer() {
            None => (self.in_transit[segment.thread as usize].take().map(|taint| (taint, step(None, None))), Possible),
            Some(buffer) => {
                let found = self.memory.best_in(&buffer, segment.node).map(|(mark, address)| {
                    (mark.taint, step(Some(self.memory.objects.at(address)), self.giver(&mark, segment.node)))
                });
                // A thread that flushes a stream only sends what was put there.
                (found, if self.memory.is_libc_block(buffer.start) { Unlikely } else { Possible })
            }
        };
        let own = self.taint_of(segment).map(|taint| (taint.at_best(own), step(None, None)));
        if let Some((taint, step)) = carried.into_iter().chain(own).min_by_key(|(taint, _)| taint.certainty) {
            self.reach(segment, port.file, port.length, taint, step);
        }
    }

    fn reach(&mut self, segment: &Segment<'_>, file: u32, bytes: u64, before: Taint, step: Step) {
        if let Some(known) =
            self.findings.reached.get_mut(&file).filter(|known| known.taint.certainty <= before.certainty)
        {
            if known.taint.certainty == before.certainty {
                known.bytes = known.bytes.saturating_add(bytes);
            }
            return;
        }
        let taint = self.findings.extend(Some(before), step);
        self.findings.reached.insert(file, Reached { taint, bytes });
        let Some(channel) = self.channel(file) else { return };
        // Nothing shows which bytes a later read gets, or which socket is at the other end.
        let taint = taint.at_best(if channel.is_some() { Possible } else { Unlikely });
        // A copy between files bears the stamp of its end.
        self.findings.is_unsettled |= self.findings.taint_file(channel, segment.start, taint) && channel.is_some();
        let is_same = |&(_, (other, ..)): &(Range<u64>, (u32, bool, SiteId))| self.channel(other) == Some(channel);
        for (pages, _) in self.mapped.overlapping(0..u64::MAX).filter(is_same).collect::<Vec<_>>() {
            self.memory.shadow.mark_range(&pages, Mark { is_public: true, ..Mark::new(taint, segment.node, 0) });
        }
    }

    fn map(&mut self, segment: &Segment<'_>, bytes: &Range<u64>, label: Option<Label>, shared: bool, site: SiteId) {
        self.mapped.clear(bytes.clone());
        let Some(Label::File(file)) = label else { return };
        self.mapped.insert(bytes.clone(), (file, shared, site));
        if let Some(before) = self.contents(file, segment) {
            let step = Step { action: Action::MappedFile(file), node: segment.node, site, giver: None };
            let taint = self.findings.extend(before, step);
            self.memory.shadow.mark_range(bytes, Mark { is_public: true, ..Mark::new(taint, segment.node, site) });
        }
    }

    /// A thread's argument and its result travel in registers.
    fn synchronise(&mut self, segment: &Segment<'_>) {
        let (graph, node) = (self.graph, segment.node);
        match segment.boundary {
            Boundary::Call => {
                let call = graph.node(node).call.filter(|call| call.op.effect() == Effect::Create);
                if let Some(call) = call
                    && let Some(taint) = self.taint_of(segment)
                    && let Some(child) = call.object.try_into().ok().and_then(|number| graph.thread_numbered(number))
                {
                    let step = Step {
                        action: Action::Started,
                        node: child.nodes.first,
                        site: child.routine,
                        giver: Some((node, call.site)),
                    };
                    self.findings.taint_thread(graph.node(step.node).thread, 0, Some(taint.at_best(Possible)), step);
                }
            }
            Boundary::Return => {
                if let Some(call) = graph.starting_call(node).filter(|call| call.second != 0 && call.error == Some(0))
                    && let Some(last) = graph
                        .predecessor(node)
                        .and_then(|caller| graph.joined_thread(caller))
                        .map(|joined| joined.nodes.last)
                    && let Some(taint) = self.findings.threads[graph.node(last).thread as usize].at(u64::MAX)
                {
                    let step = Step { action: Action::Joined, node, site: call.site, giver: Some((last, 0)) };
                    self.findings.taint_thread(segment.thread, segment.index + 1, Some(taint.at_best(Possible)), step);
                }
            }
            Boundary::Other => {}
        }
    }
}
