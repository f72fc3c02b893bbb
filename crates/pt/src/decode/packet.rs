//! Reads packets from bytes.

pub use inspector_format::event::PSB;

/// A packet, with its address expanded. An address is `None` where the processor withheld it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packet {
    /// TNT: the low `count` bits are outcomes, the oldest highest.
    Outcomes {
        bits: u64,
        count: u32,
    },
    /// TIP.
    Target(Option<u64>),
    /// TIP.PGE.
    Enable(Option<u64>),
    /// TIP.PGD.
    Disable(Option<u64>),
    /// FUP: the instruction that has not run yet.
    Position(Option<u64>),
    /// A packet whose FUP says where it happened, and announces no transfer of control.
    Remark,
    /// MODE.Exec.
    Mode {
        is_64_bit: bool,
    },
    Psb,
    PsbEnd,
    Overflow,
    /// The low 56 bits of the time stamp counter.
    Tsc(u64),
    /// TMA: at the last TSC, the crystal clock had read `crystal` for `elapsed` ticks of the counter.
    Alignment {
        crystal: u16,
        elapsed: u16,
    },
    /// MTC: eight bits of the crystal clock.
    Crystal(u8),
    /// CYC: core cycles since the last of these.
    Cycles(u64),
    /// CBR: the ratio of the core's clock to that of the bus.
    Ratio(u8),
    /// Padding, or something that bears on neither flow nor time.
    Other,
    /// Bytes that are no packet, up to the next PSB.
    Garbage,
}

/// The offset of the first PSB.
pub fn find_psb(bytes: &[u8]) -> Option<usize> {
    let mut start = bytes.windows(PSB.len()).position(|window| window == PSB)?;
    // The packet before may end in the same two bytes.
    while bytes[start + PSB.len()..].starts_with(&PSB[..2]) && !bytes[start + PSB.len()..].starts_with(&PSB) {
        start += 2;
    }
    Some(start)
}

/// What a packet needs of those before it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Context {
    last_address: u64,
    /// Inside a block of PEBS items, the length of each.
    item_bytes: u8,
}

/// The packets of a buffer. One that the end of the buffer cuts short is left out.
#[derive(Debug, Clone)]
pub struct Packets<'a> {
    pub rest: &'a [u8],
    pub context: Context,
}

impl<'a> Packets<'a> {
    /// Starts at the first PSB.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: &bytes[find_psb(bytes).unwrap_or(bytes.len())..], context: Context::default() }
    }

    /// The next eight bytes from `offset`, and zeros past the end.
    #[inline(always)]
    fn word(&self, offset: usize) -> u64 {
        let bytes = self.rest.get(offset..).unwrap_or_default();
        match bytes.first_chunk() {
            Some(&word) => u64::from_le_bytes(word),
            None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        }
    }

    #[inline(always)]
    fn address(&mut self, header: u8, packet: impl FnOnce(Option<u64>) -> Packet) -> (Packet, usize) {
        let (word, last) = (self.word(1), self.context.last_address);
        let replace = |bytes: usize| {
            let kept = u64::MAX << (8 * bytes);
            (last & kept | word & !kept, bytes)
        };
        let (address, bytes) = match header >> 5 {
            0 => return (packet(None), 1),
            1 => replace(2),
            2 => replace(4),
            3 => (((word << 16) as i64 >> 16) as u64, 6),
            4 => replace(6),
            6 => (word, 8),
            _ => return self.garbage(),
        };
        self.context.last_address = address;
        (packet(Some(address)), 1 + bytes)
    }

    #[cold]
    fn garbage(&self) -> (Packet, usize) {
        (Packet::Garbage, find_psb(&self.rest[1..]).map_or(self.rest.len(), |offset| 1 + offset))
    }

    fn cycles(&self, header: u8) -> (Packet, usize) {
        let (mut cycles, mut length, mut goes_on) = (u64::from(header >> 3), 1, header & 4 != 0);
        while goes_on {
            if length > 9 {
                return self.garbage();
            }
            let byte = self.word(length) & 0xff;
            cycles |= byte >> 1 << (7 * length - 2);
            (length, goes_on) = (length + 1, byte & 1 != 0);
        }
        (Packet::Cycles(cycles), length)
    }

    /// All but outcomes and addresses.
    #[inline(never)]
    fn rare(&mut self) -> (Packet, usize) {
        let word = self.word(0);
        let [first, second, third, ..] = word.to_le_bytes();
        let remark_if = |has_position: bool| if has_position { Packet::Remark } else { Packet::Other };
        match (first, second) {
            (0, _) => (Packet::Other, 1),
            _ if first & 3 == 3 => self.cycles(first),
            _ if first & 7 == 4 => (Packet::Other, self.context.item_bytes.into()),
            (0x19, _) => (Packet::Tsc(word >> 8), 8),
            (0x59, _) => (Packet::Crystal(second), 2),
            (0x99, ..0x20) => (Packet::Mode { is_64_bit: second & 1 != 0 }, 2),
            // A transaction begins, commits or aborts. Only an abort moves control.
            (0x99, 0x20..0x40) => (remark_if(second & 2 == 0), 2),
            (0xd9, _) => (remark_if(second & 0x80 != 0), if second & 0x40 == 0 { 3 } else { 5 }),
            (2, _) if self.rest.len() == 1 => (Packet::Other, 2),
            (2, 0x82) if PSB.starts_with(&self.rest[..self.rest.len().min(PSB.len())]) => {
                self.context = Context::default();
                (Packet::Psb, PSB.len())
            }
            (2, 0x23) => (Packet::PsbEnd, 2),
            (2, 0xf3) => {
                self.context.item_bytes = 0;
                (Packet::Overflow, 2)
            }
            (2, 0x03) => (Packet::Ratio(third), 4),
            (2, 0x73) => (Packet::Alignment { crystal: (word >> 16) as u16, elapsed: (word >> 40) as u16 & 0x1ff }, 7),
            (2, 0x63) => {
                self.context.item_bytes = if third & 0x80 == 0 { 9 } else { 5 };
                (Packet::Other, 3)
            }
            // The end of a block of items, and a stop of execution.
            (2, 0x33 | 0xb3 | 0x62 | 0xe2) => {
                self.context.item_bytes = 0;
                (remark_if(second & 0x80 != 0), 2)
            }
            // PTWRITE.
            (2, 0x12 | 0x92) => (remark_if(second & 0x80 != 0), 6),
            (2, 0x32 | 0xb2) => (remark_if(second & 0x80 != 0), 10),
            // Stops, page tables, virtual machines, power, events and maintenance.
            (2, 0x83) => (Packet::Other, 2),
            (2, 0x22 | 0x13) => (Packet::Other, 4),
            (2, 0xc8 | 0xa2) => (Packet::Other, 7),
            (2, 0x43 | 0xa3) => (Packet::Other, 8),
            (2, 0xc2) => (Packet::Other, 10),
            (2, 0x53 | 0xc3) => (Packet::Other, 11),
            _ => self.garbage(),
        }
    }
}

impl Iterator for Packets<'_> {
    type Item = Packet;

    #[inline(always)]
    fn next(&mut self) -> Option<Packet> {
        let outcomes = |bits: u64| Packet::Outcomes { bits, count: bits.ilog2() };
        let &header = self.rest.first()?;
        let (packet, length) = if header & 1 != 0 {
            match header & 0x1f {
                0x0d => self.address(header, Packet::Target),
                0x11 => self.address(header, Packet::Enable),
                0x01 => self.address(header, Packet::Disable),
                0x1d => self.address(header, Packet::Position),
                _ => self.rare(),
            }
        } else if header > 2 && (self.context.item_bytes == 0 || header & 7 != 4) {
            (outcomes(u64::from(header >> 1)), 1)
        } else if let word @ 0x1_0000.. = self.word(0)
            && word as u16 == 0xa302
        {
            (outcomes(word >> 16), 8)
        } else {
            self.rare()
        };
        let rest = self.rest.get(length..);
        self.rest = rest.unwrap_or_default();
        rest.map(|_| packet)
    }
}

/// Counts the decisions in packets, which needs no code: conditional branches, returns, and indirect jumps and calls.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counter {
    pub branches: u64,
    pub gaps: u64,
    /// Whether the next address is that of an interruption.
    interrupted: bool,
    in_remark: bool,
}

impl Counter {
    #[inline(always)]
    pub fn add(&mut self, packet: Packet) {
        match packet {
            Packet::Outcomes { count, .. } => {
                self.branches += u64::from(count);
                (self.interrupted, self.in_remark) = (false, false);
            }
            Packet::Target(address) | Packet::Disable(address) => {
                self.branches += u64::from(address.is_some() && !self.interrupted);
                (self.interrupted, self.in_remark) = (false, false);
            }
            Packet::Position(_) => self.interrupted = !std::mem::take(&mut self.in_remark),
            Packet::Remark => self.in_remark = true,
            Packet::PsbEnd | Packet::Enable(_) => (self.interrupted, self.in_remark) = (false, false),
            Packet::Overflow | Packet::Garbage => (self.gaps, self.in_remark) = (self.gaps + 1, true),
            _ => {}
        }
    }
}
