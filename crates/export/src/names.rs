//! The texts of labels, places and calls, each worked out once.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use inspector_format::SiteId;
use inspector_format::event::Ending;
use inspector_format::sync_op::Effect;
use inspector_graph::{DataFlow, Graph, LabelId, NodeId, Place};
use rustc_hash::FxHashMap;

pub struct Names<'a> {
    graph: &'a Graph,
    data: &'a DataFlow,
    labels: Vec<OnceCell<String>>,
    places: RefCell<FxHashMap<SiteId, Option<Rc<Place>>>>,
}

impl<'a> Names<'a> {
    pub fn new(graph: &'a Graph, data: &'a DataFlow) -> Self {
        Self { graph, data, labels: vec![OnceCell::new(); data.labels().len()], places: RefCell::default() }
    }

    pub fn label(&self, label: LabelId) -> &str {
        self.labels[label.0 as usize].get_or_init(|| self.data.labels()[label.0 as usize].text(self.graph))
    }

    pub fn label_at(&self, label: LabelId, offset: u64) -> String {
        if offset == 0 { self.label(label).to_owned() } else { format!("{}+{offset}", self.label(label)) }
    }

    pub fn place(&self, site: SiteId) -> Option<Rc<Place>> {
        self.places.borrow_mut().entry(site).or_insert_with(|| self.graph.place(site).map(Rc::new)).clone()
    }

    /// Where `node` ends or, failing that, starts. A thread that finishes does so in its start routine.
    pub fn node_place(&self, node: NodeId) -> Option<Rc<Place>> {
        let thread = self.graph.thread_of(node);
        let last = thread.end.and_then(|end| match end.how {
            Ending::Exited => Some(thread.routine),
            Ending::ExitedProcess => None,
            _ => Some(end.site),
        });
        let end = self.graph.node(node).call.map(|call| call.site).or(last);
        let start = self.graph.starting_call(node).map_or(thread.routine, |call| call.site);
        end.and_then(|site| self.place(site)).or_else(|| self.place(start))
    }

    /// The object of the call that ends `node`: a thread, a variable, or whatever holds it.
    pub fn object(&self, node: NodeId) -> Option<String> {
        let call = self.graph.node(node).call?;
        match call.op.effect() {
            Effect::Create => Some(format!("T{}", call.object)),
            Effect::Join => self.graph.joined_thread(node).map(|thread| format!("T{}", thread.number)),
            _ => {
                let label = self.data.object_label(self.graph, node)?;
                let start = self.data.labels()[label.0 as usize].variable_address(self.graph);
                Some(self.label_at(label, start.map_or(0, |start| call.object.saturating_sub(start))))
            }
        }
    }
}

pub fn syscall(number: u32) -> String {
    syscalls::Sysno::new(number as usize).map_or_else(|| format!("system call {number}"), |call| call.name().to_owned())
}

pub fn signal(signal: u32) -> String {
    const NAMES: [&str; 31] = [
        "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2", "PIPE", "ALRM",
        "TERM", "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG", "XCPU", "XFSZ", "VTALRM", "PROF",
        "WINCH", "IO", "PWR", "SYS",
    ];
    NAMES.get((signal as usize).wrapping_sub(1)).map_or(format!("signal {signal}"), |name| format!("SIG{name}"))
}

/// The name of an `errno` value.
pub fn error(number: u8) -> String {
    syscalls::Errno::new(number.into()).name().map_or_else(|| format!("error {number}"), str::to_owned)
}
