//! The functions that print to the standard streams. Only deterministic mode stands in for them.

use std::ffi::{c_char, c_int, c_void};

use inspector_runtime::Position;
use inspector_runtime::hooks::HeldStream;

use crate::hook::{Next, StandIn};

/// What a function prints. The numbers are those of its arguments.
#[derive(Clone, Copy)]
enum Prints {
    /// A format, with what follows it.
    Variadic(usize),
    /// A format, with the `va_list` that follows it.
    Listed(usize),
    Line,
    Text,
    Byte,
    Block,
    Flush,
}

/// The registers that hold arguments, as a `va_list` expects to find them.
#[repr(C)]
struct Registers {
    words: [usize; 6],
    vectors: [u128; 8],
}

/// `va_list`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Arguments {
    next_word: u32,
    next_vector: u32,
    stack: usize,
    registers: *const Registers,
}

unsafe extern "C" {
    static stdout: usize;
    fn vsnprintf(buffer: *mut c_char, size: usize, format: *const c_char, arguments: *mut Arguments) -> c_int;
}

macro_rules! printers {
    ($($name:ident($stream:expr) => $prints:expr,)*) => {
        pub static HOOKS: &[StandIn] = &[$((&$name::NEXT, $name::hook),)*];

        $(mod $name {
            use super::{Prints::*, *};

            pub static NEXT: Next = Next::named(concat!(stringify!($name), "\0"));

            #[unsafe(naked)]
            pub extern "C" fn hook() {
                std::arch::naked_asm!(".cfi_startproc", "lea r11, [rip + {}]", "jmp {}", ".cfi_endproc", sym body, sym save_arguments)
            }

            extern "C" fn body(registers: &Registers, stack: usize, frame: usize) -> usize {
                // SAFETY: the program is making this call, and the table describes its arguments.
                unsafe { print(&NEXT, $stream, $prints, registers, Position::of_caller(stack, frame)) }
            }
        })*
    };
}

// Each with the argument that gives its stream, if it does not print to `stdout`.
printers! {
    printf(None) => Variadic(0),
    fprintf(Some(0)) => Variadic(1),
    __printf_chk(None) => Variadic(1),
    __fprintf_chk(Some(0)) => Variadic(2),
    vprintf(None) => Listed(0),
    vfprintf(Some(0)) => Listed(1),
    __vprintf_chk(None) => Listed(1),
    __vfprintf_chk(Some(0)) => Listed(2),
    puts(None) => Line,
    fputs(Some(1)) => Text,
    putchar(None) => Byte,
    putc(Some(1)) => Byte,
    fputc(Some(1)) => Byte,
    fwrite(Some(3)) => Block,
    fflush(Some(0)) => Flush,
}

/// Calls the function in `r11` with the saved registers, and the two from which the caller's stack can be unwound.
#[unsafe(naked)]
extern "C" fn save_arguments() {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "sub rsp, {frame}",
        ".cfi_adjust_cfa_offset {frame}",
        ".set place, 0",
        ".irp register, rdi, rsi, rdx, rcx, r8, r9",
        "mov [rsp + place], \\register",
        ".set place, place + 8",
        ".endr",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups [rsp + 48 + 16 * \\number], xmm\\number",
        ".endr",
        "mov rdi, rsp",
        "lea rsi, [rsp + {frame}]",
        "mov rdx, rbp",
        "call r11",
        "add rsp, {frame}",
        ".cfi_adjust_cfa_offset -{frame}",
        "ret",
        ".cfi_endproc",
        frame = const size_of::<Registers>() + 8,
    )
}

/// # Safety
/// The program is calling `next` with `registers`, which `stream` and `prints` describe.
unsafe fn print(next: &Next, stream: Option<usize>, prints: Prints, registers: &Registers, caller: Position) -> usize {
    let [a, b, c, d, ..] = registers.words;
    // SAFETY: the arguments are used as the hidden function would use them, and a room is the thread's own.
    unsafe {
        let stream = stream.map_or(stdout, |index| registers.words[index]);
        let held = HeldStream::of(stream, caller);
        let length = |text: usize| libc::strlen(text as *const c_char);
        let put_byte = |held: HeldStream, byte: u8| {
            (held.room().0 as *mut u8).write(byte);
            held.put(held.room().0, 1)
        };
        let done = match prints {
            Prints::Variadic(format) => {
                let (next_word, next_vector) = (8 * (format as u32 + 1), size_of_val(&registers.words) as u32);
                let mut rest = Arguments { next_word, next_vector, stack: caller.stack, registers };
                return format_to(held, stream, registers.words[format], &raw mut rest);
            }
            Prints::Listed(format) => {
                return format_to(held, stream, registers.words[format], registers.words[format + 1] as *mut _);
            }
            Prints::Line => held.filter(|held| length(a) < held.room().1).and_then(|held| {
                let (room, length) = (held.room().0, length(a));
                libc::memcpy(room as *mut c_void, a as *const c_void, length);
                (room as *mut u8).add(length).write(b'\n');
                held.put(room, length + 1).then_some(length + 1)
            }),
            Prints::Text => held.filter(|held| held.put(a, length(a))).map(|_| 1),
            Prints::Byte => held.filter(|&held| put_byte(held, a as u8)).map(|_| a & 0xff),
            Prints::Block => {
                b.checked_mul(c).filter(|&size| size != 0 && held.is_some_and(|held| held.put(a, size))).map(|_| c)
            }
            Prints::Flush => held.filter(|held| held.flush()).map(|_| 0),
        };
        done.unwrap_or_else(|| next.function()(a, b, c, d))
    }
}

/// # Safety
/// The last three are valid for `vfprintf`.
unsafe fn format_to(held: Option<HeldStream>, stream: usize, format: usize, rest: *mut Arguments) -> usize {
    // SAFETY: the caller vouches for the arguments, and the room is the thread's own.
    unsafe {
        let done = held.and_then(|held| {
            let ((room, size), mut copy) = (held.room(), *rest);
            let length = usize::try_from(vsnprintf(room as *mut c_char, size, format as *const c_char, &mut copy));
            length.ok().filter(|&length| length < size && held.put(room, length))
        });
        done.unwrap_or_else(|| vfprintf::NEXT.function()(stream, format, rest as usize, 0))
    }
}
