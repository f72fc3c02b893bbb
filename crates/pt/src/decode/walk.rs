//! Follows packets through the code. Each packet moves the flow as far as it proves, and no further.

use super::blocks::{Block, Blocks, Exit};
use super::flow::{Gap, Run, Turn, Visitor};
use super::packet::{Context, Packet, Packets};
use super::space::{Mapping, View};

/// A processor remembers 64 calls.
const DEEPEST_STACK: usize = 4096;

/// More blocks than any program has: the addresses in the trace are noise.
const MOST_BLOCKS: usize = 1 << 23;

/// The code of one address space.
#[derive(Debug, Default)]
pub struct Code<'a> {
    pub view: View<'a>,
    blocks: Blocks,
}

impl<'a> Code<'a> {
    /// See [`View::show`].
    pub fn show(&mut self, mappings: &'a [Mapping]) {
        if self.view.show(mappings) || self.blocks.all.len() > MOST_BLOCKS {
            self.blocks = Blocks::default();
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Off,
    On,
    /// After an overflow, where a FUP says that tracing is on.
    Overflowed,
    /// Waiting for any address to go on from.
    Lost,
}

/// Where one stream has got to. It outlives changes to the code: a block's number is only ever a guess.
#[derive(Debug, Default)]
pub struct Walker {
    context: Context,
    state: State,
    next: u64,
    /// Where the calls so far return to, with a guess at the block.
    returns: Vec<(u64, u32)>,
    /// Outcomes that wait for the target of an indirect branch, which a processor may send after them.
    waiting: (u64, u32),
    /// Whether a FUP has said that the next transfer is no instruction's.
    interrupted: bool,
    /// The address at which the last PSB found tracing on, if the flow had not led there.
    psb_start: Option<u64>,
    in_psb: bool,
    in_remark: bool,
    is_narrow: bool,
}

impl Walker {
    /// `packets` are whole, and go on from the last.
    pub fn walk(&mut self, packets: &[u8], code: &mut Code<'_>, visitor: &mut impl Visitor) {
        let mut packets = Packets { rest: packets, context: self.context };
        let Code { view, blocks } = code;
        let mut walk = Walk { at: blocks.find(self.next), walker: self, view, blocks, visitor };
        for packet in &mut packets {
            if let Err(gap) = walk.follow(packet) {
                walk.recover(gap, packet);
            }
        }
        (self.next, self.context) = (walk.address(), packets.context);
    }
}

struct Walk<'a, V> {
    walker: &'a mut Walker,
    view: &'a View<'a>,
    blocks: &'a mut Blocks,
    visitor: &'a mut V,
    /// The block that runs next.
    at: u32,
}

/// Where a packet ends a walk before the next decision.
#[derive(Clone, Copy)]
enum Goal {
    Decision,
    /// In the block that holds this instruction.
    Instruction(u64),
    /// At a direct branch to this address.
    BranchTo(u64),
}

impl<V: Visitor> Walk<'_, V> {
    fn address(&self) -> u64 {
        self.blocks.all[self.at as usize].start
    }

    #[inline(always)]
    fn emit(&mut self, Block { start, lengths, instructions, bytes, exit, .. }: Block) {
        self.visitor.run(Run { start, instructions, bytes, exit, all_lengths: &self.blocks.lengths, lengths });
    }

    #[inline(always)]
    fn push_return(&mut self, block: Block) {
        let returns = &mut self.walker.returns;
        if returns.len() == DEEPEST_STACK {
            returns.drain(..DEEPEST_STACK / 2);
        }
        returns.push((block.start.wrapping_add(block.bytes.into()), block.links[0]));
    }

    /// Runs the blocks that need no packet, and gives the first that does, or that meets `goal`.
    #[inline(always)]
    fn advance(&mut self, goal: Goal) -> Result<Block, Gap> {
        // A ring of direct jumps leads to no packet. It is found by its return to a mark that moves ever more rarely.
        let (mut steps, mut mark) = (0u32, self.at);
        loop {
            let block = self.blocks.all[self.at as usize];
            let is_goal = match goal {
                Goal::Decision => false,
                Goal::Instruction(address) => address.wrapping_sub(block.start) < block.bytes.max(1).into(),
                Goal::BranchTo(address) => {
                    matches!(block.exit, Exit::Jump | Exit::Call)
                        && self.blocks.all[block.links[1] as usize].start == address
                }
            };
            if is_goal || !matches!(block.exit, Exit::Jump | Exit::Call | Exit::Plain) {
                return Ok(block);
            }
            if block.instructions == 0 {
                self.blocks.decode(self.at, self.view).then_some(()).ok_or(Gap::NoCode(block.start))?;
                continue;
            }
            self.emit(block);
            if block.exit == Exit::Call {
                self.push_return(block);
            }
            self.at = block.links[1];
            if self.at == mark {
                return Err(Gap::Mismatch(block.start));
            }
            steps += 1;
            if steps & (steps - 1) == 0 {
                mark = self.at;
            }
        }
    }

    #[inline(always)]
    fn outcomes(&mut self, bits: u64, mut count: u32) -> Result<(), Gap> {
        loop {
            // Most of a trace is this loop.
            let (all, all_lengths, mut at) = (&self.blocks.all[..], &self.blocks.lengths[..], self.at);
            while count != 0
                && let block @ &Block { start, lengths, instructions, bytes, exit: exit @ Exit::Conditional, .. } =
                    &all[at as usize]
            {
                count -= 1;
                self.visitor.run(Run { start, instructions, bytes, exit, all_lengths, lengths });
                at = block.links[(bits >> count & 1) as usize];
            }
            self.at = at;
            if count == 0 {
                return Ok(());
            }
            let block = self.advance(Goal::Decision)?;
            match block.exit {
                Exit::Conditional => {}
                Exit::Return => {
                    count -= 1;
                    let back = self.walker.returns.pop().filter(|_| bits >> count & 1 != 0);
                    let (address, guess) = back.ok_or(Gap::Mismatch(block.start))?;
                    self.emit(block);
                    self.at = self.blocks.find_with(address, guess);
                }
                _ => {
                    self.walker.waiting = (bits, count);
                    return Ok(());
                }
            }
        }
    }

    /// Runs a block whose branch a packet has explained, and gives a guess at the block that it goes to.
    #[inline(always)]
    fn branch(&mut self, block: Block) -> u32 {
        self.emit(block);
        match block.exit {
            Exit::Return => return self.walker.returns.pop().map_or(block.links[1], |(_, guess)| guess),
            Exit::Call | Exit::IndirectCall => self.push_return(block),
            _ => {}
        }
        block.links[1]
    }

    #[inline(always)]
    fn target(&mut self, target: u64) -> Result<(), Gap> {
        let block = self.advance(Goal::Decision)?;
        if block.exit == Exit::Conditional {
            return Err(Gap::Mismatch(block.start));
        }
        let (from, guess) = (self.at, self.branch(block));
        self.at = self.blocks.find_with(target, guess);
        self.blocks.all[from as usize].links[1] = self.at;
        match std::mem::take(&mut self.walker.waiting) {
            (_, 0) => Ok(()),
            (bits, count) => self.outcomes(bits, count),
        }
    }

    /// Runs all that comes before the instruction at `address`.
    fn reach(&mut self, address: u64) -> Result<(), Gap> {
        let block = self.advance(Goal::Instruction(address))?;
        let (mut instructions, mut bytes) = (0, 0);
        while block.start.wrapping_add(bytes.into()) != address {
            if instructions == block.instructions {
                return Err(Gap::Mismatch(block.start));
            }
            bytes += self.blocks.lengths[block.lengths as usize + usize::from(instructions)];
            instructions += 1;
        }
        if instructions != 0 {
            self.emit(Block { instructions, bytes, exit: Exit::Plain, ..block });
        }
        self.at = self.blocks.find(address);
        Ok(())
    }

    fn start(&mut self, address: u64) {
        if self.walker.is_narrow {
            self.walker.state = State::Lost;
        } else {
            (self.walker.state, self.at) = (State::On, self.blocks.find(address));
            self.visitor.turn(Turn::Start(address));
        }
    }

    #[inline(always)]
    fn follow(&mut self, packet: Packet) -> Result<(), Gap> {
        let Walker { state, interrupted, waiting: (_, waiting), .. } = *self.walker;
        match packet {
            Packet::Outcomes { bits, count } if state == State::On && !interrupted && waiting == 0 => {
                self.outcomes(bits, count)
            }
            Packet::Target(Some(target)) if state == State::On && !interrupted => self.target(target),
            _ => self.follow_rare(packet),
        }
    }

    #[inline(never)]
    fn follow_rare(&mut self, packet: Packet) -> Result<(), Gap> {
        let (is_on, here) = (self.walker.state == State::On, self.address());
        match packet {
            Packet::Outcomes { .. } | Packet::Position(_) | Packet::Disable(_) if self.walker.waiting.1 != 0 => {
                return Err(Gap::Mismatch(here));
            }
            // The FUP announced nothing after all.
            Packet::Outcomes { bits, count } if is_on => {
                self.walker.interrupted = false;
                self.outcomes(bits, count)?;
            }
            Packet::Position(Some(address)) => {
                let is_status = std::mem::take(&mut self.walker.in_remark) || self.walker.in_psb;
                self.walker.psb_start = (self.walker.in_psb && !is_on).then_some(address);
                self.walker.interrupted = !is_status && self.walker.state != State::Overflowed;
                match self.walker.state {
                    State::On => self.reach(address)?,
                    State::Off if !self.walker.in_psb => self.walker.interrupted = false,
                    _ => self.start(address),
                }
            }
            Packet::Target(target) | Packet::Disable(target) => {
                let is_interruption = std::mem::take(&mut self.walker.interrupted);
                if is_on && is_interruption {
                    self.visitor.turn(Turn::Interrupt(here));
                } else if is_on {
                    let block = self.advance(target.map_or(Goal::Decision, Goal::BranchTo))?;
                    self.branch(block);
                    self.visitor.turn(Turn::Leave(target));
                }
                self.walker.state = State::Off;
                if let Packet::Target(Some(target)) = packet {
                    self.start(target);
                }
            }
            // Tracing was switched off and on again, which leaves no packet. But some processors give the PSB before
            // an enabling a FUP, as if tracing were on already.
            Packet::Enable(Some(address)) if is_on && address != here && self.walker.psb_start != Some(here) => {
                return Err(Gap::Lost);
            }
            Packet::Enable(Some(address)) => {
                (self.walker.interrupted, self.walker.in_remark) = (false, false);
                self.start(address);
            }
            Packet::Remark => self.walker.in_remark = is_on,
            Packet::Psb => self.walker.in_psb = true,
            Packet::PsbEnd => {
                (self.walker.in_psb, self.walker.in_remark) = (false, false);
                self.walker.returns.clear();
            }
            Packet::Mode { is_64_bit } => {
                let was_narrow = std::mem::replace(&mut self.walker.is_narrow, !is_64_bit);
                if !is_64_bit && !was_narrow {
                    return Err(Gap::Not64Bit);
                }
            }
            Packet::Overflow => return Err(Gap::Overflow),
            Packet::Garbage => return Err(Gap::Garbage),
            _ => {}
        }
        Ok(())
    }

    /// Reports the gap, and goes on from the packet's own address if it has one.
    #[cold]
    fn recover(&mut self, gap: Gap, packet: Packet) {
        self.visitor.turn(Turn::Gap(gap));
        self.walker.returns.clear();
        self.walker.waiting = (0, 0);
        self.walker.state = if gap == Gap::Overflow { State::Overflowed } else { State::Lost };
        match packet {
            Packet::Target(Some(address)) | Packet::Position(Some(address)) | Packet::Enable(Some(address)) => {
                self.start(address)
            }
            Packet::Disable(_) => (self.walker.state, self.walker.interrupted) = (State::Off, false),
            _ => (self.walker.interrupted, self.walker.in_psb) = (false, false),
        }
    }
}
