//! Logs accesses one by one, where they are not gathered into batches.

use inspector_format::event::{Access, Event};
use inspector_format::note::Frames;

use crate::Output;
use crate::extents::resolve;
use crate::watch::{Form, SMALLEST_SAVE_AREA, Watched};

pub fn log_atomics(watched: &[Watched], record: &[u8], thread_pointer: u64, output: &mut impl Output) {
    for access in watched.iter().filter(|access| access.form == Form::Atomic) {
        output.open_batch();
        let site = output.site(&Frames::of(access.instruction));
        output.push(resolve(access, record, thread_pointer).atomic(site));
    }
}

pub fn log_unfiltered(watched: &[Watched], record: &[u8], thread_pointer: u64, output: &mut impl Output) {
    for watched in watched.iter().filter(|access| !matches!(access.form, Form::Atomic | Form::Unwind)) {
        let Watched { instruction, form, reads, writes, size, .. } = *watched;
        let access = if writes { [Access::Write, Access::Update][usize::from(reads)] } else { Access::Read };
        let is_regular =
            matches!(form, Form::Read | Form::Write | Form::Plain | Form::Call) && size != SMALLEST_SAVE_AREA;
        let log = |address, size| output.push(Event::Unfiltered { instruction, address, size, access, is_regular });
        resolve(watched, record, thread_pointer).each_finished_extent(log);
    }
}
