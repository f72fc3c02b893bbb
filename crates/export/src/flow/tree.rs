//! Folds the flow of a node into a tree of calls. All the calls that one function makes to another are one branch of
//! the tree, and so is a recursion, so loops make it no larger.

use std::rc::Rc;

use inspector_pt::decode::{Exit, Gap, Run, Turn, Visitor};
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::Gaps;
use super::code::{Code, Described, Function};

/// Deeper calls are shown in their caller.
const DEEPEST_TREE: usize = 200;
const DEEPEST_STACK: usize = 1 << 20;
/// How far down the stack to look for the frame that the flow has gone back to.
const SEARCHED_FRAMES: usize = 1024;
const SYSCALL_BYTES: u64 = 2;
/// The most instructions in a step through the linker's table of stubs.
const STUB_INSTRUCTIONS: u8 = 3;

/// How the flow got into a function.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Way {
    /// The node started in it, or returned to it.
    Within,
    Called,
    /// By the kernel or from untraced code: a signal handler or a callback.
    Entered,
    /// It was called, and is not traced.
    Untraced,
    /// It is a caller of its caller, where its lines are counted.
    Recursive,
}

pub enum Item {
    Run(Rc<Described>),
    /// An index into the contexts.
    Call(usize),
    Gap(Gap),
}

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Run(*const Described),
    Call(*const Function, Way),
    Gap(std::mem::Discriminant<Gap>),
}

/// A function, as one chain of callers reaches it.
pub struct Context {
    /// `None` at the root.
    pub function: Option<Rc<Function>>,
    pub way: Way,
    /// In the order that each first came, with how often it did.
    pub items: Vec<(Item, u64)>,
    parent: usize,
    depth: usize,
}

#[derive(Clone, Copy)]
struct Frame {
    context: usize,
    /// Where its caller goes on, and how it had got there.
    back: Option<(u64, Arrival)>,
}

/// What led to the next run.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Arrival {
    Step,
    IndirectJump,
    Return,
    /// With where the new frame goes back to.
    Call(u64),
}

pub struct Tree<'c, 'a, 'b> {
    pub code: &'c mut Code<'a, 'b>,
    /// The root is first.
    pub contexts: Vec<Context>,
    pub instructions: u64,
    pub branches: u64,
    pub gaps: Gaps,
    /// The index of each item in its context.
    positions: FxHashMap<(usize, Key), usize>,
    stack: Vec<Frame>,
    arrival: Arrival,
    /// Where the flow goes on, if tracing stops and nothing else runs.
    next: u64,
}

impl<'c, 'a, 'b> Tree<'c, 'a, 'b> {
    pub fn new(code: &'c mut Code<'a, 'b>) -> Self {
        let contexts = vec![Context { function: None, way: Way::Within, items: Vec::new(), parent: 0, depth: 0 }];
        let (gaps, positions, stack) = Default::default();
        Self { code, contexts, instructions: 0, branches: 0, gaps, positions, stack, arrival: Arrival::Step, next: 0 }
    }

    fn current(&self) -> usize {
        self.stack.last().map_or(0, |frame| frame.context)
    }

    fn is_of(&self, context: usize, function: &Rc<Function>) -> bool {
        self.contexts[context].function.as_ref().is_some_and(|own| Rc::ptr_eq(own, function))
    }

    #[inline]
    fn count(&mut self, context: usize, key: Key, item: impl FnOnce() -> Item) -> &Item {
        let items = &mut self.contexts[context].items;
        let position = *self.positions.entry((context, key)).or_insert_with(|| {
            items.push((item(), 0));
            items.len() - 1
        });
        items[position].1 += 1;
        &items[position].0
    }

    /// Counts a call from the context `parent`, and gives the context that it runs in.
    fn call(&mut self, parent: usize, function: &Rc<Function>, way: Way) -> usize {
        let callers = std::iter::successors(Some(parent), |&at| (at != 0).then(|| self.contexts[at].parent));
        let earlier = callers.into_iter().find(|&at| self.is_of(at, function));
        let (way, depth) = (earlier.map_or(way, |_| Way::Recursive), self.contexts[parent].depth + 1);
        if depth > DEEPEST_TREE {
            return parent;
        }
        let unused = self.contexts.len();
        let &Item::Call(child) = self.count(parent, Key::Call(Rc::as_ptr(function), way), || Item::Call(unused)) else {
            return parent;
        };
        if child == unused {
            self.contexts.push(Context { function: Some(function.clone()), way, items: Vec::new(), parent, depth });
        }
        earlier.unwrap_or(child)
    }

    fn push(&mut self, function: &Rc<Function>, way: Way, back: Option<(u64, Arrival)>) {
        if self.stack.len() == DEEPEST_STACK {
            self.stack.drain(..DEEPEST_STACK / 2);
        }
        let context = self.call(self.current(), function, way);
        self.stack.push(Frame { context, back });
    }

    fn find_frame(&self, wanted: impl Fn(&Frame) -> bool) -> Option<usize> {
        self.stack.iter().rev().take(SEARCHED_FRAMES).position(wanted).map(|depth| self.stack.len() - 1 - depth)
    }

    /// Ends the frame that goes back to `address` or to the system call before it, and says whether there was one.
    fn go_back(&mut self, address: u64) -> bool {
        let fits = |(back, _): (u64, Arrival)| back == address || back == address.wrapping_add(SYSCALL_BYTES);
        let Some(index) = self.find_frame(|frame| frame.back.is_some_and(fits)) else { return false };
        self.arrival = self.stack[index].back.map_or(Arrival::Step, |(_, arrival)| arrival);
        self.stack.truncate(index);
        true
    }

    /// Moves to the context of `code`, which is at `address`. A call is of the kind `way`.
    fn arrive(&mut self, address: u64, code: &Described, way: Way) {
        if self.arrival == Arrival::Return && !self.go_back(address) {
            match self.contexts[self.current()].way {
                // A signal handler returns to glibc's code for the system call that ends it.
                Way::Entered if code.function.is_system() => return,
                _ if self.stack.len() == 1 => self.stack.clear(),
                _ => {}
            }
        }
        let (function, current) = (&code.function, self.current());
        let Some(own) = &self.contexts[current].function else { return self.push(function, Way::Within, None) };
        if let Arrival::Call(back) = self.arrival {
            return self.push(function, way, Some((back, Arrival::Step)));
        }
        if Rc::ptr_eq(own, function) || !code.has_symbol && own.module == function.module {
            return;
        }
        // longjmp and exceptions end in an indirect jump to a caller.
        let is_indirect = self.arrival == Arrival::IndirectJump;
        if let Some(index) = is_indirect.then(|| self.find_frame(|frame| self.is_of(frame.context, function))).flatten()
        {
            return self.stack.truncate(index + 1);
        }
        // A tail call. The loader's is to the function that it has just looked up for its caller.
        let caller = if is_indirect && own.is_loader() { self.contexts[current].parent } else { current };
        let context = self.call(caller, function, way);
        self.stack.last_mut().into_iter().for_each(|frame| frame.context = context);
    }
}

impl Visitor for Tree<'_, '_, '_> {
    fn run(&mut self, run: Run<'_>) {
        self.instructions += u64::from(run.instructions);
        self.branches += u64::from(run.ends_in_decision());
        self.next = run.end();
        let code = self.code.run(&run);
        let is_stub = !code.has_symbol
            && run.instructions <= STUB_INSTRUCTIONS
            && matches!(run.exit, Exit::Jump | Exit::IndirectJump);
        if is_stub && matches!(self.arrival, Arrival::Call(_)) {
            return;
        }
        self.arrive(run.start, &code, Way::Called);
        if !code.lines.is_empty() {
            self.count(self.current(), Key::Run(Rc::as_ptr(&code)), || Item::Run(code));
        }
        self.arrival = match run.exit {
            Exit::Call | Exit::IndirectCall => Arrival::Call(run.end()),
            Exit::Return => Arrival::Return,
            Exit::IndirectJump => Arrival::IndirectJump,
            _ => Arrival::Step,
        };
    }

    fn turn(&mut self, turn: Turn) {
        match turn {
            Turn::Interrupt(address) => self.next = address,
            Turn::Leave(None) => {}
            Turn::Leave(Some(_)) if self.arrival == Arrival::Return => {
                let back = self.stack.pop().and_then(|frame| frame.back);
                (self.next, self.arrival) = back.unwrap_or((0, Arrival::Step));
            }
            Turn::Leave(Some(target)) => {
                let code = self.code.target(target);
                self.arrive(target, &code, Way::Untraced);
                (self.next, self.arrival) = (0, Arrival::Step);
            }
            Turn::Start(address) => {
                let goes_on = self.next == address || self.next == address.wrapping_add(SYSCALL_BYTES);
                if goes_on || self.go_back(address) {
                    return;
                }
                // Untraced code that ends the only frame has returned to a caller from before the node.
                if self.stack.len() == 1 && self.contexts[self.current()].way == Way::Untraced {
                    self.stack.clear();
                }
                if !self.stack.is_empty() {
                    let code = self.code.target(address);
                    self.push(&code.function, Way::Entered, Some((self.next, self.arrival)));
                }
                self.arrival = Arrival::Step;
            }
            Turn::Gap(gap) => {
                self.gaps.note(gap);
                self.count(self.current(), Key::Gap(std::mem::discriminant(&gap)), || Item::Gap(gap));
                self.stack.clear();
            }
        }
    }
}
