//! `libinspector.so`: a constructor that starts the runtime, and the functions of libc that it stands in for.

mod allocator;
mod hook;
mod memory_functions;
mod printing;
mod rebind;
mod threads;

use std::os::fd::IntoRawFd;

use inspector_runtime::{Collector, PrivateHeap};

#[global_allocator]
static HEAP: PrivateHeap = PrivateHeap;

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = construct_and_trace;

inspector_runtime::starts_tracing!(construct_and_trace = construct);

extern "C" fn construct(_count: i32, _arguments: usize, environment: usize) {
    // Looking a symbol up is not safe in a signal handler, where some hooks may first be called.
    let hidden = [allocator::NEXT, threads::NEXT].concat();
    hidden.iter().for_each(|next| _ = next.address());
    rebind::rebind(&hidden);
    let start = |environment: &[&[u8]], library: &[u8]| {
        inspector_collector::start_detached(environment, library).map(IntoRawFd::into_raw_fd)
    };
    inspector_runtime::start(environment, Collector { start, variables: inspector_collector::VARIABLES }, || {
        rebind::stand_in(printing::HOOKS)
    });
}
