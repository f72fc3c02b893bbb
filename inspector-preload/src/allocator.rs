//! The `malloc` family, and the functions of libc whose whole job is to allocate for their caller.

use inspector_runtime::Position;
use inspector_runtime::hooks::allocator::{
    NATURAL, allocate, announce_copy, free as release, reallocate, statistics, trim, usable_size,
};
use inspector_runtime::hooks::{Invocation, set_errno};

use crate::hook::{Next, hooks};

const PAGE: usize = inspector_format::PAGE_SIZE as usize;

hooks! { |call, caller|
    malloc => allocate(call.argument(0), NATURAL, false, caller).unwrap_or_else(|| call.pass_on()),
    calloc => {
        let size = call.argument(0).saturating_mul(call.argument(1));
        allocate(size, NATURAL, true, caller).unwrap_or_else(|| call.pass_on())
    },
    free => if call.argument(0) == 0 { 0 } else { release(call.argument(0), caller).map_or_else(|| call.pass_on(), |()| 0) },
    realloc => resize(call, call.argument(1), caller),
    reallocarray => resize(call, call.argument(1).saturating_mul(call.argument(2)), caller),
    memalign | aligned_alloc => aligned(call, call.argument(0), call.argument(1), caller),
    valloc => aligned(call, PAGE, call.argument(0), caller),
    pvalloc => aligned(call, PAGE, call.argument(0).checked_next_multiple_of(PAGE).unwrap_or(usize::MAX), caller),
    posix_memalign => aligned_into(call, caller),
    malloc_usable_size => usable_size(call.argument(0)).unwrap_or_else(|| call.pass_on()),
    malloc_trim => trim(caller).map_or_else(|| call.pass_on(), usize::from),
    strdup => duplicate(call, usize::MAX, caller),
    strndup => duplicate(call, call.argument(1), caller),
}

fn resize(call: Invocation, size: usize, caller: Position) -> usize {
    // SAFETY: `malloc` takes a size.
    let next_malloc = |size| unsafe { malloc::NEXT.function()(size, 0, 0, 0) };
    let resized = match call.argument(0) {
        0 => allocate(size, NATURAL, false, caller),
        block => reallocate(block, size, caller, next_malloc),
    };
    resized.unwrap_or_else(|| call.pass_on())
}

/// glibc rounds an alignment up to a power of two.
fn aligned(call: Invocation, alignment: usize, size: usize, caller: Position) -> usize {
    let Some(alignment) = alignment.checked_next_power_of_two() else {
        set_errno(libc::EINVAL);
        return 0;
    };
    allocate(size, alignment, false, caller).unwrap_or_else(|| call.pass_on())
}

fn aligned_into(call: Invocation, caller: Position) -> usize {
    let alignment = call.argument(1);
    if !alignment.is_power_of_two() || alignment < size_of::<usize>() {
        return libc::EINVAL as usize;
    }
    match allocate(call.argument(2), alignment, false, caller) {
        None => call.pass_on(),
        Some(0) => libc::ENOMEM as usize,
        Some(block) => {
            announce_copy(0, call.argument(0), size_of::<usize>(), caller);
            // SAFETY: the program passed this place for the result.
            unsafe { (call.argument(0) as *mut usize).write(block) };
            0
        }
    }
}

fn duplicate(call: Invocation, limit: usize, caller: Position) -> usize {
    let text = call.argument(0) as *const u8;
    // SAFETY: the program passed a string, or at least `limit` bytes.
    let length = unsafe { libc::strnlen(text.cast(), limit) };
    let Some(block) = allocate(length + 1, NATURAL, false, caller) else { return call.pass_on() };
    if block != 0 {
        announce_copy(text as usize, block, length + 1, caller);
        // SAFETY: the block is new, and holds one byte more than is copied.
        unsafe {
            (block as *mut u8).copy_from_nonoverlapping(text, length);
            (block as *mut u8).add(length).write(0);
        }
    }
    block
}

/// Exports a function that returns the ten fields of `mallinfo`.
macro_rules! statistics_hook {
    ($name:ident, $field:ty) => {
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> libc::$name {
            static NEXT: Next = Next::named(concat!(stringify!($name), "\0"));
            // SAFETY: this is the hidden function's signature.
            let mut fields = unsafe { std::mem::transmute::<usize, extern "C" fn() -> libc::$name>(NEXT.address())() };
            if let Some([size, in_use]) = statistics() {
                (fields.arena, fields.uordblks, fields.fordblks) =
                    (size as $field, in_use as $field, (size - in_use) as $field);
            }
            fields
        }
    };
}
statistics_hook!(mallinfo, i32);
statistics_hook!(mallinfo2, usize);
