//! Builds the Concurrent Provenance Graph of a recording. `docs/graph.md` says what its parts mean.
//!
//! There are three passes. `scan` cuts each stream into nodes, and `order` gives those their clocks and sync edges: the
//! two make a [`Graph`]. `data` reads the events again for a [`DataFlow`], which only some commands need. The
//! first half of that needs only an `outline`, and so can run beside `order`.

#![forbid(unsafe_code)]

mod build;
mod data;
mod error;
mod faults;
mod graph;
mod locks;
mod node;
mod order;
mod outline;
mod parallel;
mod place;
mod process;
mod range_map;
mod scan;
mod stream;
mod tally;
mod turns;
mod waits;
mod walk;
mod workers;

pub use data::{DataEdge, DataFlow, Label, LabelId, Marks, PageUse, PageUseKind, Transfer};
pub use error::{BuildError, limits};
pub use faults::{Fault, Faults};
pub use graph::Graph;
pub use inspector_format::text;
pub use node::{Call, Node, NodeId, NodeName, Span, Thread, ThreadEnd};
pub use order::{Acquire, SyncEdge};
pub use parallel::side_by_side;
pub use place::{Place, is_system_frame};
pub use process::{File, Irregularity, Process, Switch, Tracing};
pub use range_map::RangeMap;
pub use tally::{Account, FileUse, Tally};
pub use turns::Turn;
pub use waits::Wait;
pub use walk::{Cursor, Step};
pub use workers::Workers;

/// Is told how much of a pass is done, and how much there is in all.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);
