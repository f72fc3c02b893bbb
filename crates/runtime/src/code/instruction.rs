//! Tells an update from a plain store by its opcode. Every write trap asks, so this does without the full decoder,
//! whose tables take a while to build.

use crate::sys::raw;

pub const LONGEST_INSTRUCTION: usize = 15;

/// Whether the instruction at `address`, which has just faulted on a write, also reads those bytes.
pub fn reads_what_it_writes(address: usize) -> bool {
    // Only bytes that the processor has fetched are read.
    is_update((address..).map(raw::load::<u8>))
}

fn is_update(bytes: impl Iterator<Item = u8>) -> bool {
    let is_prefix =
        |byte: &u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3);
    let mut bytes = bytes.skip_while(is_prefix);
    match bytes.next() {
        // add, or, adc, sbb, and, sub and xor
        Some(opcode @ ..=0x31) if opcode & 6 == 0 => true,
        // the same with an immediate; xchg; shifts; not and neg; inc and dec of a byte
        Some(0x80 | 0x81 | 0x83 | 0x86 | 0x87 | 0xc0 | 0xc1 | 0xd0..=0xd3 | 0xf6 | 0xf7 | 0xfe) => true,
        // inc and dec, but not call and push
        Some(0xff) => bytes.next().is_some_and(|operands| operands >> 3 & 7 < 2),
        // double shifts, bit changes, cmpxchg and xadd
        Some(0x0f) => {
            matches!(bytes.next(), Some(0xa4 | 0xa5 | 0xab..=0xad | 0xb0 | 0xb1 | 0xb3 | 0xba | 0xbb | 0xc0 | 0xc1))
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, InstructionInfoFactory, OpAccess};

    #[test]
    fn no_plain_store_is_called_an_update() {
        let mut factory = InstructionInfoFactory::new();
        let mut updates = 0;
        for prefix in [&[][..], &[0x48], &[0x66], &[0x0f], &[0xf3, 0x0f], &[0x66, 0x0f]] {
            for (opcode, register) in (0..=255).flat_map(|opcode| (0..8).map(move |register| (opcode, register))) {
                let bytes = [prefix, &[opcode, register << 3], &[0; 12]].concat();
                let instruction = Decoder::new(64, &bytes, 0).decode();
                let accesses: Vec<_> =
                    factory.info(&instruction).used_memory().iter().map(|used| used.access()).collect();
                if accesses.contains(&OpAccess::Write) {
                    assert!(!super::is_update(bytes.iter().copied()), "{bytes:x?}");
                }
                updates += usize::from(accesses.contains(&OpAccess::ReadWrite) && super::is_update(bytes.into_iter()));
            }
        }
        assert!(updates > 500);
    }
}
