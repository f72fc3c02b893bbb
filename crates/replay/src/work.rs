//! Replays the shares on all processors.

use std::sync::mpsc::sync_channel;
use std::thread;

use inspector_pt::decode::Decoder;

use crate::Counts;
use crate::calls::{Calls, ContextId};
use crate::code::Code;
use crate::follow::follow;
use crate::plan::{Plan, Share};
use crate::step::Shape;

/// How far a thread may get ahead of the consumer.
const WAITING_SHARES: usize = 4;

/// One access on the path.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub shape: &'a Shape,
    pub address: Option<u64>,
    pub context: ContextId,
    /// It is to the thread's own stack or variables.
    pub is_own: bool,
}

/// Is given the accesses of one share, in order.
pub trait Sink: Send {
    /// A long stretch comes in parts. In one that `is_blind`, something that is not among them may order threads.
    fn take<'a>(&mut self, stretch: usize, is_blind: bool, accesses: impl Iterator<Item = Found<'a>>);
}

pub struct Outcome<S> {
    pub sink: S,
    pub counts: Counts,
}

/// Gives `consume` the outcomes of `shares` in their order, and adds up the counts of those that it takes.
pub fn replay<'a, S: Sink>(
    plan: &'a Plan<'a>,
    shares: &'a [Share<'a>],
    new_sink: impl Fn(&'a Share<'a>) -> S + Sync,
    consume: impl FnOnce(&mut dyn Iterator<Item = (&'a Share<'a>, S, Calls)>),
) -> Counts {
    let threads = thread::available_parallelism().map_or(1, usize::from).min(shares.len());
    let (new_sink, mut total) = (&new_sink, Counts::default());
    thread::scope(|scope| {
        let start = |first: usize| {
            let (sender, receiver) = sync_channel(WAITING_SHARES);
            let produce = move || {
                let (mut decoder, mut code) = (Decoder::new(&plan.trace), Code::new(&plan.trace, &plan.glibc));
                let mut own = shares.iter().skip(first).step_by(threads);
                own.all(|share| sender.send(follow(plan, share, (&mut decoder, &mut code), new_sink(share))).is_ok())
            };
            thread::Builder::new().spawn_scoped(scope, produce).ok().map(|_| receiver)
        };
        let receivers: Vec<_> = (0..threads).map(start).collect();
        // The shares of a thread that could not be started are done here.
        let (mut decoder, mut code) = (Decoder::new(&plan.trace), Code::new(&plan.trace, &plan.glibc));
        consume(&mut shares.iter().zip(receivers.iter().cycle()).map(|(share, receiver)| {
            let received = receiver.as_ref().and_then(|receiver| receiver.recv().ok());
            let (Outcome { sink, counts }, calls) =
                received.unwrap_or_else(|| follow(plan, share, (&mut decoder, &mut code), new_sink(share)));
            total.add(counts);
            (share, sink, calls)
        }));
    });
    total
}
