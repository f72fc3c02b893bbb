//! Decides what a conflict proves, and merges those that say the same.

use inspector_format::Stamp;
use inspector_graph::{Graph, Label};
use rustc_hash::{FxHashMap, FxHashSet};

use super::clock::{THROUGH_KERNEL, Via};
use super::marks::Lessons;
use super::memory::Memory;
use super::polls::Polls;
use super::refine::is_word;
use super::sampled::{Unseen, is_coarse};
use super::segment::Operation;
use super::shadow::{Access, Conflict};
use super::sites::{Owner, Reach, Site, SiteIndex, Sites, Written, is_library};
use crate::objects::Object;

/// Why a conflict is not a proven race, from the least doubt to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Doubt {
    /// A flag may order it.
    HandOff,
    /// It is on such a flag.
    Flag,
    SystemCalls,
    HalfAtomic,
    WithoutLines,
    Overread,
    Runtime,
    LogStops,
    Unsampled,
    UnseenAtomics,
    Contested,
    SamePage,
}

impl Doubt {
    /// It is shown only on request.
    pub fn is_suspicion(self) -> bool {
        self >= Self::UnseenAtomics
    }

    pub fn text(self) -> &'static str {
        match self {
            Self::HandOff => "a flag may hand it over, which is correct if that has release and acquire order",
            Self::Flag => "it is used as a flag, which is correct if it is atomic",
            Self::SystemCalls => "files or another process may order the two",
            Self::HalfAtomic => "the load is atomic, and the store does not seem to be",
            Self::WithoutLines => "without their lines of source, atomic loads and stores look like plain ones",
            Self::Overread => "a string function loaded these bytes, and may not have used them",
            Self::Runtime => "one side is in a language's runtime, which has ways of its own to order them",
            Self::LogStops => "a thread's log stops early, and what it lacks may order the two",
            Self::Unsampled => "a store and a load that were not rebuilt from the samples may hand it over",
            Self::UnseenAtomics => "atomics that were not recorded may order the two",
            Self::Contested => "several threads had the page writable, so the writer is not known",
            Self::SamePage => "the reader had the page open, and may not have read these bytes",
        }
    }
}

#[derive(Debug, Clone)]
pub struct Finding {
    pub doubt: Option<Doubt>,
    pub object: Object,
    pub address: u64,
    pub size: u32,
    pub sides: [Access; 2],
    pub flag: Option<Object>,
    pub count: u64,
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    sides: [(SiteIndex, bool); 2],
    label: Label,
    doubt: Option<Doubt>,
    /// The address, if it may turn out to be a flag's.
    flag: Option<u64>,
}

pub struct Judge<'a> {
    graph: &'a Graph,
    unseen: Option<&'a Unseen<'a>>,
    pub lessons: Lessons,
    findings: FxHashMap<Key, Finding>,
    /// The flags that may have ordered a conflict on other bytes.
    used_flags: FxHashSet<Via>,
    /// Only where loads and the source are both lacking.
    polls: Option<Polls<'a>>,
    /// From this time on, atomics may order threads unseen.
    pub unseen_from: Stamp,
    pub log_has_stopped: bool,
    pub program_has_atomics: bool,
}

/// One side of a conflict.
#[derive(Clone, Copy)]
struct Side<'a> {
    access: &'a Access,
    site: &'a Site,
    is_word: bool,
}

impl Side<'_> {
    /// Whether it is a load or store that the compiler might have made of an atomic one.
    fn is_move(&self) -> bool {
        self.access.operation == Operation::Instruction && !self.site.in_libc
    }

    fn written(&self) -> Written {
        if self.access.writes { self.site.stores } else { self.site.loads }
    }

    fn is_plain_update(&self) -> bool {
        is_plain_update(self.access.updates, self.site)
    }
}

/// Such an update is data even where others use atomics.
pub fn is_plain_update(updates: bool, site: &Site) -> bool {
    updates && site.stores == Written::Plain && site.owner == Owner::Program
}

impl<'a> Judge<'a> {
    pub fn new(
        graph: &'a Graph,
        unseen: Option<&'a Unseen<'a>>,
        sites: &Sites<'_>,
        lessons: Lessons,
        unseen_from: Stamp,
        program_has_atomics: bool,
    ) -> Self {
        let (findings, used_flags) = Default::default();
        let polls = (!graph.process.tracing.reads && !sites.sources.is_at_hand).then(|| Polls::new(graph));
        Self {
            graph,
            unseen,
            lessons,
            findings,
            used_flags,
            polls,
            unseen_from,
            log_has_stopped: false,
            program_has_atomics,
        }
    }

    /// Says whether the earlier side still matters.
    pub fn judge(&mut self, conflict: Conflict<'_>, memory: &Memory<'_>, sites: &Sites<'_>) -> bool {
        let Conflict { line, sides: [(earlier, theirs), (later, ours)], via } = conflict;
        let (mut left, mut matters) = (theirs & ours, false);
        // One line may hold several objects.
        while left != 0 {
            let offset = left.trailing_zeros();
            let size = (left >> offset).trailing_ones().min(8 - offset % 8);
            let (address, bits) = (line + u64::from(offset), ((1 << size) - 1) << offset);
            left &= !bits;
            let floor = memory.floor(address);
            if earlier.end < floor {
                continue;
            }
            matters = true;
            let side = |access: &'_ Access, all| (&sites[access.site], is_word(all, bits));
            let sides = [(earlier, side(earlier, theirs)), (later, side(later, ours))]
                .map(|(access, (site, is_word))| Side { access, site, is_word });
            let object = memory.object(address);
            if self.is_internal(sides, object, memory.is_lent(address)) || self.learn(sides, line, bits) {
                continue;
            }
            if earlier.start.min(later.start) < floor {
                continue;
            }
            let via = via.filter(|via| !(address..address + u64::from(size)).contains(via));
            let doubt = self.doubt(sides, object, via);
            self.used_flags.extend(via);
            if let Some(polls) = self.polls.as_mut().filter(|_| sides.iter().all(Side::is_move)) {
                polls.add([earlier, later], address, object);
            }
            let mut pair = sides.map(|side| (side.access.site, side.access.writes));
            pair.sort_unstable();
            let flag = (self.lessons.is_flag(address) && sides.iter().all(Side::is_move)).then_some(address);
            let finding = self.findings.entry(Key { sides: pair, label: object.label, doubt, flag });
            let new = || {
                let sides = [earlier, later].map(|access| Access { clock: None, ..access.clone() });
                let flag = via.filter(|_| doubt == Some(Doubt::HandOff)).map(|via| memory.object(via));
                Finding { doubt, object, address, size, sides, flag, count: 0 }
            };
            finding.or_insert_with(new).count += 1;
        }
        matters
    }

    /// Whether it is the business of glibc, or of a standard library's own variables.
    fn is_internal(&self, sides: [Side<'_>; 2], object: Object, is_lent: bool) -> bool {
        let is_programs = |side: &Side<'_>| side.site.owner == Owner::Program && !side.site.in_libc;
        if is_lent || object.label.is_libc(self.graph) {
            return !sides.iter().all(is_programs);
        }
        // What is inlined from the library's headers reads its variables too, such as the width of `std::cout`.
        let is_librarys = |side: &Side<'_>| matches!(side.site.owner, Owner::Library | Owner::Unknown);
        match object.label {
            Label::Variable { module, .. } | Label::Module { module, .. } => {
                let name = object.label.text(self.graph);
                let is_standard = name.starts_with("std::") || super::sites::is_standard(self.graph, module as usize);
                is_standard && sides.iter().filter(|side| side.access.writes).all(is_librarys)
            }
            _ => false,
        }
    }

    /// Notes what the bytes may be, and says whether that settles the conflict.
    fn learn(&mut self, sides: [Side<'_>; 2], line: u64, bits: u64) -> bool {
        let [one, other] = sides;
        if let Some(plain) = [(one, other), (other, one)].iter().find(|it| it.1.access.operation == Operation::Atomic) {
            let is_race = plain.0.access.operation == Operation::Free || plain.0.is_plain_update();
            if !is_race && plain.0.is_move() {
                self.lessons.atomic(line, bits);
            }
            return !is_race;
        }
        let (are_moves, is_word) = (one.is_move() && other.is_move(), one.is_word || other.is_word);
        let load = sides.into_iter().find(|side| !side.access.writes);
        if sides.iter().all(|side| side.site.owner == Owner::Runtime) {
            if are_moves && load.is_some() {
                self.lessons.atomic(line, bits);
            }
            return true;
        }
        match load {
            Some(load) if are_moves && !load.access.updates && (is_word || load.written() == Written::Atomic) => {
                self.lessons.flag(line, bits, load.site.loops);
            }
            None if sides.iter().all(|side| side.written() == Written::Plain) && is_word => {
                self.lessons.no_flag(line, bits, one.site.accumulates && other.site.accumulates);
            }
            _ => {}
        }
        false
    }

    fn doubt(&self, sides: [Side<'_>; 2], object: Object, via: Option<Via>) -> Option<Doubt> {
        let any = |test: fn(&Side<'_>) -> bool| sides.iter().any(test);
        let load = sides.iter().find(|side| !side.access.writes);
        let is_coarse = self.unseen.is_none() || any(|side| is_coarse(side.access));
        let are_moves = sides.iter().all(Side::is_move);
        let overreads = load.is_some_and(|load| {
            load.access.operation == Operation::Instruction && load.site.reach == Reach::PerhapsFirstByte
        });
        [
            (any(|side| side.access.operation == Operation::Contested), Doubt::Contested),
            (is_coarse && sides[1].access.end >= self.unseen_from, Doubt::UnseenAtomics),
            (self.may_be_constructed(sides[0], object), Doubt::UnseenAtomics),
            (self.log_has_stopped, Doubt::LogStops),
            (via == Some(THROUGH_KERNEL), Doubt::SystemCalls),
            (via.is_some(), Doubt::HandOff),
            (any(|side| side.site.owner == Owner::Runtime), Doubt::Runtime),
            (overreads, Doubt::Overread),
            (
                are_moves && load.is_some_and(|it| it.written() == Written::Atomic && !it.access.updates),
                Doubt::HalfAtomic,
            ),
            (are_moves && self.may_be_atomic(sides, object), Doubt::WithoutLines),
        ]
        .into_iter()
        .find_map(|(applies, doubt)| applies.then_some(doubt))
        .or_else(|| self.unseen?.may_order(sides.map(|side| side.access)).then_some(Doubt::Unsampled))
    }

    /// Whether a library's constructor may have made the access, under a lock of the loader's that was not recorded.
    fn may_be_constructed(&self, earlier: Side<'_>, object: Object) -> bool {
        let (graph, node) = (self.graph, self.graph.node(earlier.access.node));
        if graph.process.tracing.reads {
            return false;
        }
        let holder = match object.label {
            Label::Variable { module, .. } | Label::Module { module, .. } => Some(module as usize),
            _ => None,
        };
        let mut modules = graph.symbols.site(earlier.site.id).filter_map(|location| location.module).chain(holder);
        modules.any(|module| (node.start..=node.end).contains(&graph.symbols.modules[module].loaded))
    }

    /// Of two moves. A store that has a line was seen not to be atomic.
    fn may_be_atomic(&self, sides: [Side<'_>; 2], object: Object) -> bool {
        let mut stores = sides.iter().filter(|side| side.access.writes);
        if stores.any(|store| store.written() != Written::WithoutLines) || sides.iter().all(|side| side.access.updates)
        {
            return false;
        }
        let load = sides.iter().find(|side| !side.access.writes);
        let is_foreign = match object.label {
            Label::Variable { module, .. } | Label::Module { module, .. } => is_library(self.graph, module as usize),
            Label::Page(_) => true,
            _ => false,
        };
        let in_library = |side: &Side<'_>| !side.site.in_executable && side.site.owner != Owner::Unknown;
        let is_vague = sides.iter().any(|side| side.access.is_vague);
        self.program_has_atomics && !is_vague
            || is_foreign
            || sides.iter().any(in_library)
            || (!is_vague || self.polls.is_some())
                && load.is_some_and(|load| !load.access.updates)
                && sides.iter().any(|side| side.is_word)
    }

    /// Whether it has found anything that would be shown.
    pub fn matters(&self, shows_suspicions: bool) -> bool {
        self.findings.keys().any(|key| shows_suspicions || !key.doubt.is_some_and(Doubt::is_suspicion))
    }

    pub fn into_findings(self) -> Vec<Finding> {
        let is_used =
            |flag| (self.used_flags.contains(&flag) || self.lessons.is_awaited(flag)) && self.lessons.is_flag(flag);
        let settle = |(key, finding): (Key, Finding)| {
            let doubt = finding.doubt.or((key.flag.is_some() && is_used(finding.address)).then_some(Doubt::Flag));
            let polls = self.polls.as_ref().filter(|_| doubt.is_none());
            match polls.and_then(|polls| polls.flag_between(finding.sides.each_ref())) {
                Some(flag) => Finding { doubt: Some(Doubt::HandOff), flag: Some(flag), ..finding },
                None => Finding { doubt, ..finding },
            }
        };
        self.findings.into_iter().map(settle).collect()
    }
}
