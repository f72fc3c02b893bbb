//! Tests last writers on stored events, with nothing running.

mod answer;
mod cases;
mod machine;
#[path = "../../../graph/tests/builder/script.rs"]
mod script;

use inspector_analysis::target::Target;
use inspector_analysis::why::{self, Question};
use inspector_format::SiteId;
use inspector_format::event::{Access, Event};
use inspector_format::mask::MaskBuilder;
use inspector_format::note::{BranchSource, Note};

use answer::Report;
use script::{Built, Script};

fn ask(built: &Built, address: u64, size: u64, at: Option<&str>, depth: Option<u32>) -> Report {
    let target = Target { name: "it".into(), address, size, is_size_guessed: false, notes: Vec::new() };
    let at = at.map(|name| built.graph.find(name.parse().unwrap()).unwrap());
    let question = Question { target, at, slice: depth.map(|depth| (depth, &built.data)) };
    why::answer(&built.recording, &built.graph, &question, &mut |_, _| {}).into()
}

fn trace(script: &mut Script) {
    script.note(Note::Tracing { branches: BranchSource::Off, writes: true, reads: false });
}

/// `bits` count from `address`, which starts a page. It is the thread's access numbered `order`.
fn store(script: &mut Script, thread: u32, address: u64, bits: u64, site: SiteId, order: u64) {
    let mut mask = MaskBuilder::new();
    mask.push(0, bits);
    let (access, bytes) = (Access::Write, mask.mask());
    script.event(thread, Event::Accessed { address, access, site, first: order, last: order, bytes });
}

fn time(script: &mut Script, thread: u32) {
    let stamp = script.stamp();
    script.event(thread, Event::Time { stamp });
}
