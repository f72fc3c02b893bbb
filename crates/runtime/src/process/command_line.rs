//! Keeps `ps` and `/proc/self/cmdline` working.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::memory::store;
use crate::sys::{self, Span, raw, sys};
use crate::threads::{stub, table::MAIN};
use crate::world::{layout, world};

/// The bounds of the arguments and variables that were copied.
static STRINGS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// The kernel shows a command line only from private memory, which the first stack is about to stop being. So it is
/// pointed at a copy, where that is allowed.
pub fn keep_command_line() {
    let mut status = [0u8; 1024];
    let Ok(length) = sys::read_file(c"/proc/self/stat", Span::of(&mut status), 0) else { return };
    let after_name = status[..length].rsplit(|&byte| byte == b')').next().unwrap_or_default();
    // Numbered as in proc(5), where the name is the second.
    let field = |number: usize| {
        let digits = after_name.trim_ascii().split(|&byte| byte == b' ').nth(number - 3);
        digits.and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok()).unwrap_or(0usize)
    };
    let strings = Span::new(field(48), field(51));
    // The main thread has no stub, so that stack is free.
    let copy = stub::stack(MAIN);
    if strings.is_empty() || strings.len() > copy.len() || !layout().host.main_stack.covers(strings) {
        return;
    }
    raw::copy(strings.start, copy.start, strings.len());
    let moved = |number: usize| field(number) - strings.start + copy.start;
    let [code_start, code_end, stack, data_start, data_end, heap] = [26, 27, 28, 45, 46, 47].map(field);
    let (current_break, no_executable) = (world().program_break.load(Ordering::Relaxed), (u32::MAX as usize) << 32);
    let [arguments, arguments_end, variables, variables_end] = [48, 49, 50, 51].map(moved);
    let map = [
        code_start,
        code_end,
        data_start,
        data_end,
        heap,
        current_break,
        stack,
        arguments,
        arguments_end,
        variables,
        variables_end,
        0,
        no_executable,
    ];
    STRINGS.iter().zip([strings.start, strings.end]).for_each(|(bound, value)| bound.store(value, Ordering::Relaxed));
    let _ = sys!(SYS_prctl, libc::PR_SET_MM, libc::PR_SET_MM_MAP, &raw const map, size_of_val(&map), 0);
}

/// In the leader, after a commit: copies the strings again if the program has given itself a new title.
#[inline]
pub fn follow_title() {
    type Start = [u64; 8];
    let [start, end] = STRINGS.each_ref().map(|bound| bound.load(Ordering::Relaxed));
    if end - start < size_of::<Start>() {
        return;
    }
    let (title, copy) = (store::alias(start), stub::stack(MAIN).start);
    if raw::load::<Start>(title).into_iter().zip(raw::load::<Start>(copy)).any(|(new, old)| new != old) {
        store::pieces(Span::new(start, end))
            .for_each(|piece| raw::copy(store::alias(piece.start), copy + (piece.start - start), piece.len()));
    }
}
