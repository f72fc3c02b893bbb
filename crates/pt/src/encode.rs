//! Writes packets as a processor that traces user code would. It neither allocates nor calls into libc.

use inspector_format::wire::Sink;

/// No method of [`Encoder`] writes more bytes.
pub const LONGEST_STEP: usize = 48;

const TIP: u8 = 0x0d;
const TIP_ENABLE: u8 = 0x11;
const TIP_DISABLE: u8 = 0x01;
const FUP: u8 = 0x1d;
const MODE_64_BIT: [u8; 2] = [0x99, 0x01];
const PSB_END: [u8; 2] = [0x02, 0x23];
const SHORT_TNT_BITS: u32 = 6;
const LONG_TNT_BITS: u32 = 47;

/// The state of one stream.
#[derive(Debug, Clone, Copy, Default, bytemuck::Zeroable)]
pub struct Encoder {
    /// Outcomes not yet written are the low `count` bits, the oldest highest.
    outcomes: u64,
    count: u32,
    last_address: u64,
}

impl Encoder {
    /// Adds the low `count` bits of `outcomes`, at most 32, the oldest highest. A 1 is a conditional branch that was
    /// taken, or a return to just after its call.
    #[inline(always)]
    pub fn outcomes(&mut self, outcomes: u32, count: u32, sink: &mut impl Sink) {
        let (outcomes, total) = (u64::from(outcomes), self.count + count);
        if let Some(left) = total.checked_sub(LONG_TNT_BITS) {
            let payload = self.outcomes.wrapping_shl(count - left) | outcomes.wrapping_shr(left);
            sink.bytes(&(payload << 16 | 1 << 63 | 0xa302).to_le_bytes());
            (self.outcomes, self.count) = (outcomes, left);
        } else {
            (self.outcomes, self.count) = (self.outcomes.wrapping_shl(count) | outcomes, total);
        }
    }

    /// The oldest `count` outcomes, below a stop bit.
    #[inline(always)]
    fn take(&mut self, count: u32) -> u64 {
        self.count -= count;
        self.outcomes.wrapping_shr(self.count) & ((1 << count) - 1) | 1 << count
    }

    #[inline(always)]
    pub fn flush(&mut self, sink: &mut impl Sink) {
        while self.count != 0 {
            sink.byte((self.take(self.count.min(SHORT_TNT_BITS)) << 1) as u8);
        }
    }

    #[inline(always)]
    fn address(&mut self, opcode: u8, address: u64, sink: &mut impl Sink) {
        self.flush(sink);
        let bytes = address.to_le_bytes();
        match std::mem::replace(&mut self.last_address, address) ^ address {
            ..=0xffff => sink.bytes(&[opcode | 1 << 5, bytes[0], bytes[1]]),
            0x1_0000..=0xffff_ffff => sink.bytes(&[opcode | 2 << 5, bytes[0], bytes[1], bytes[2], bytes[3]]),
            _ => {
                let is_canonical = (address as i64) << 16 >> 16 == address as i64;
                sink.byte(opcode | if is_canonical { 3 << 5 } else { 6 << 5 });
                sink.bytes(&bytes[..if is_canonical { 6 } else { 8 }]);
            }
        }
    }

    /// An indirect branch, or a return that is not compressed.
    #[inline(always)]
    pub fn jump(&mut self, target: u64, sink: &mut impl Sink) {
        self.address(TIP, target, sink);
    }

    pub fn enable(&mut self, address: u64, sink: &mut impl Sink) {
        self.address(TIP_ENABLE, address, sink);
    }

    /// The next branch leaves traced code: for `target`, or for the kernel.
    pub fn disable(&mut self, target: Option<u64>, sink: &mut impl Sink) {
        self.flush(sink);
        match target {
            Some(target) => self.address(TIP_DISABLE, target, sink),
            None => sink.byte(TIP_DISABLE),
        }
    }

    /// Tracing stops before the instruction at `address` has run.
    pub fn interrupt(&mut self, address: u64, sink: &mut impl Sink) {
        self.address(FUP, address, sink);
        sink.byte(TIP_DISABLE);
    }

    /// A point from which a decoder can start. `next` is the next instruction, if tracing is on.
    pub fn synchronise(&mut self, next: Option<u64>, sink: &mut impl Sink) {
        self.flush(sink);
        (0..8).for_each(|_| sink.bytes(&[0x02, 0x82]));
        sink.bytes(&MODE_64_BIT);
        self.last_address = 0;
        if let Some(address) = next {
            self.address(FUP, address, sink);
        }
        sink.bytes(&PSB_END);
    }
}
