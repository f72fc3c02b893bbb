//! Rebuilds the flow of instructions from packets and code. `docs/control-flow.md` says what is known and what is not.
//!
//! Every source is cut into the [`Piece`]s of a [`Trace`], which a [`Decoder`] turns into calls of a [`Visitor`].

mod binary;
mod blocks;
mod decoder;
mod flow;
mod hide;
mod packet;
pub mod perf_file;
mod space;
mod split;
mod time;
mod trace;
mod walk;

pub use binary::{Binary, CARRIED_LIBRARY, LIBRARY, Segment, VDSO};
pub use blocks::Exit;
pub use decoder::{Batch, Decoder};
pub use flow::{Gap, Run, Turn, Visitor};
pub use hide::Runtime;
pub use packet::{Counter, PSB, Packet, Packets};
pub use space::{Backing, Mapping, Space, View};
pub use split::{Buffer, Schedule};
pub use time::Timing;
pub use trace::{Cutter, Label, Piece, Stream, Trace};

/// The flow of a short trace, written out.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Path {
    /// Of each instruction that ran.
    pub addresses: Vec<u64>,
    pub gaps: Vec<Gap>,
}

impl Path {
    /// Decodes the packets of one thread against `code`, which is at `address`. The trace may leave that code: each
    /// time is a [`Gap::NoCode`], and the path goes on at the next address in the trace.
    pub fn decode(packets: &[u8], address: u64, code: &[u8]) -> Self {
        let mappings = [Mapping::of_bytes(address, code, 0)];
        let (mut path, mut code) = (Self::default(), walk::Code::default());
        code.show(&mappings);
        walk::Walker::default().walk(Packets::new(packets).rest, &mut code, &mut path);
        path
    }
}

impl Visitor for Path {
    fn run(&mut self, run: Run<'_>) {
        self.addresses.extend(run.addresses());
    }

    fn turn(&mut self, turn: Turn) {
        if let Turn::Gap(gap) = turn {
            self.gaps.push(gap);
        }
    }
}
