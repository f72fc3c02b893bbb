//! Decodes traces that are written here, with nothing running.

mod walk;

use inspector_pt::Encoder;

pub const BASE: u64 = 0x7f12_3456_7000;

pub const CODE: &[u8] = &[
    0x90, // 0: nop
    0xe8, 0x0a, 0, 0, 0, // 1: call 16
    0x75, 0xf8, // 6: jne 0
    0xff, 0xd0, // 8: call *%rax
    0x0f, 0x05, // 10: syscall
    0x90, // 12: nop
    0xeb, 0xfe, // 13: jmp 13
    0x06, // 15: no instruction
    0xf3, 0xa4, // 16: rep movsb
    0xc3, // 18: ret
];

/// Writes packets, with addresses from [`BASE`].
#[derive(Default)]
pub struct Script {
    pub bytes: Vec<u8>,
    encoder: Encoder,
}

impl Script {
    pub fn psb(mut self, next: Option<u64>) -> Self {
        self.encoder.synchronise(next.map(|offset| BASE + offset), &mut self.bytes);
        self
    }

    pub fn enable(mut self, offset: u64) -> Self {
        self.encoder.enable(BASE + offset, &mut self.bytes);
        self
    }

    pub fn outcomes(mut self, outcomes: &str) -> Self {
        outcomes.bytes().for_each(|outcome| self.encoder.outcomes((outcome == b'T').into(), 1, &mut self.bytes));
        self
    }

    pub fn jump(mut self, offset: u64) -> Self {
        self.encoder.jump(BASE + offset, &mut self.bytes);
        self
    }

    pub fn disable(mut self, target: Option<u64>) -> Self {
        self.encoder.disable(target.map(|offset| BASE + offset), &mut self.bytes);
        self
    }

    pub fn interrupt(mut self, offset: u64) -> Self {
        self.encoder.interrupt(BASE + offset, &mut self.bytes);
        self
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.encoder.flush(&mut self.bytes);
        self.bytes.extend(bytes);
        self
    }
}

pub fn started() -> Script {
    Script::default().psb(None).enable(0)
}
