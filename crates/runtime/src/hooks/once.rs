//! `pthread_once`, whose routine is a node of its own.

use inspector_format::sync_op::{ObjectKind, SyncOp};

use super::unwinding::inspector_initialising;
use super::{Invocation, is_active};
use crate::entry::{Position, enter};
use crate::schedule;
use crate::sync::{Call, Once};
use crate::sys::raw;

impl Invocation {
    pub fn once(self) -> usize {
        let [object, routine, ..] = self.arguments;
        let begun = is_active().then(|| {
            enter(self.caller, move |thread| {
                if schedule::takes_turns() {
                    thread.take_turn_for(SyncOp::Once, object, 0);
                }
                let (alias, site) =
                    (thread.locate_object(object, ObjectKind::Once), thread.begin_call_here(SyncOp::Once, object, 0));
                (alias, site, thread.sync.onces.push(Once { object, routine, site }))
            })
        });
        let Some((alias, site, is_listed)) = begun else { return self.pass_on() };
        let result =
            self.call([alias, if is_listed { run_initialiser as extern "C" fn() as usize } else { routine }, 0, 0]);
        if is_active() {
            enter(self.caller, move |thread| {
                thread.sync.onces.truncate(thread.sync.onces.len().saturating_sub(is_listed.into()));
                thread.end_hooked_call(Call { op: SyncOp::Once, object, second: 0, site }, 0);
            });
        } else if result == 0 {
            // The routine forked, so glibc has marked only the alias as done.
            raw::store(object, raw::load::<u32>(alias));
        }
        result
    }
}

extern "C" fn run_initialiser() {
    let (routine, way_in) = enter(Position::default(), |thread| {
        let Once { object, routine, site } = *thread.sync.onces.last().expect("listed by the hook");
        thread.end_call(Call { op: SyncOp::Once, object, second: 0, site }, 0);
        (routine, thread.way_into_program())
    });
    // SAFETY: it is the routine that the program gave `pthread_once`.
    unsafe { inspector_initialising(routine, 0, 0, 0, way_in.unwrap_or(routine)) };
    if is_active() {
        finish_initialiser();
    }
}

pub(super) fn finish_initialiser() {
    enter(Position::default(), |thread| {
        if let Some(&Once { object, site, .. }) = thread.sync.onces.last() {
            let call = Call { op: SyncOp::OnceDone, object, second: 0, site };
            thread.take_turn();
            thread.begin_call(call);
            thread.end_call(call, 0);
        }
    });
}
