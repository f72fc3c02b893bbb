//! Blocks of the program's code, each lowered once.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory};
use inspector_pt::decode::{Label, Trace, View};
use rustc_hash::FxHashMap;

use crate::lower::Lowering;
use crate::step::{self, Ending, Shape, Step};

/// Code that keeps changing leaves dead shapes behind.
const MOST_SHAPES: usize = 1 << 22;

pub struct Block {
    pub steps: Box<[Step]>,
    pub ending: Ending,
}

pub struct Code<'a> {
    trace: &'a Trace,
    glibc: &'a [Range<u64>],
    space: u32,
    view: View<'a>,
    /// By start and length.
    blocks: FxHashMap<(u64, u8), Block>,
    pub shapes: Vec<Shape>,
    info: InstructionInfoFactory,
}

impl<'a> Code<'a> {
    pub fn new(trace: &'a Trace, glibc: &'a [Range<u64>]) -> Self {
        let (view, blocks, info) = (View::default(), FxHashMap::default(), InstructionInfoFactory::new());
        Self { trace, glibc, space: 0, view, blocks, shapes: Vec::new(), info }
    }

    /// Goes over to the code that a piece with `label` ran.
    pub fn show(&mut self, label: Label) {
        let is_elsewhere = std::mem::replace(&mut self.space, label.space) != label.space;
        if is_elsewhere {
            self.view = View::default();
        }
        if self.view.show(self.trace.mappings_of(label)) || is_elsewhere {
            self.blocks.clear();
        }
    }

    /// For a moment at which no shape is in use.
    pub fn tidy(&mut self) {
        if self.shapes.len() > MOST_SHAPES {
            self.blocks.clear();
            self.shapes.clear();
        }
    }

    #[inline]
    pub fn block(&mut self, start: u64, bytes: u8) -> &Block {
        self.blocks.entry((start, bytes)).or_insert_with(|| {
            let is_glibc = self.glibc.iter().any(|module| module.contains(&start));
            let (mut lowering, mut buffer) = (Lowering::new(&mut self.shapes, is_glibc), vec![0; bytes.into()]);
            for instruction in Decoder::with_ip(64, self.view.read(start, &mut buffer), start, DecoderOptions::NONE) {
                lowering.add(instruction, self.info.info(&instruction));
            }
            let Lowering { mut steps, ending, .. } = lowering;
            step::prune(&mut steps, ending);
            Block { steps: steps.into(), ending }
        })
    }

    /// The access that the instruction at `address` makes, if it makes just one.
    pub fn only_access(&mut self, address: u64) -> Option<u32> {
        let mut buffer = [0; 15];
        let instruction = Decoder::new(64, self.view.read(address, &mut buffer), DecoderOptions::NONE).decode();
        let steps = self.block(address, instruction.len() as u8).steps.iter();
        let mut shapes =
            steps.filter_map(|step| if let Step::Access { shape, .. } = step { Some(*shape) } else { None });
        shapes.next().filter(|_| shapes.next().is_none())
    }

    /// Whether the code at `address` may be in a loop with no decision. The path does not say how often that ran.
    pub fn may_be_endless(&self, mut address: u64) -> bool {
        use iced_x86::FlowControl::*;
        const MOST_JUMPS: usize = 64;
        let mut buffer = [0; 256];
        for _ in 0..MOST_JUMPS {
            let code = Decoder::with_ip(64, self.view.read(address, &mut buffer), address, DecoderOptions::NONE);
            for instruction in code.into_iter().take_while(|instruction| !instruction.is_invalid()) {
                address = match (instruction.flow_control(), instruction.near_branch_target()) {
                    (Next, _) => instruction.next_ip(),
                    (UnconditionalBranch | Call, target @ 1..) => target,
                    _ => return false,
                };
                if address != instruction.next_ip() {
                    break;
                }
            }
        }
        true
    }
}
