//! `libinspector.so`: a constructor that starts the runtime, and the functions of libc that it stands in for.

mod allocator;
mod cancellation;
mod hook;
mod memory_functions;
mod printing;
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
    let hidden = allocator::NEXT.iter().chain(threads::NEXT).map(|next| (next.name, next.address()));
    inspector_runtime::rebind_to_exports(&hidden.collect::<Vec<_>>());
    let start = |environment: &[&[u8]], library: &[u8]| {
        inspector_collector::start_detached(environment, library).map(IntoRawFd::into_raw_fd)
    };
    let collector = Collector { start, variables: inspector_collector::VARIABLES };
    inspector_runtime::start(environment, collector, add_deterministic_hooks);
}

fn add_deterministic_hooks() {
    let hooks = printing::HOOKS.iter().chain(cancellation::HOOKS).map(|&(next, hook)| [next.address(), hook as usize]);
    inspector_runtime::stand_in(&hooks.collect::<Vec<_>>());
}
