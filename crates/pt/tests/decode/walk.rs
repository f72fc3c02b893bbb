//! Each kind of packet moves the flow as the processor means it to.

use inspector_pt::decode::{Gap, PSB, Path};

use crate::{BASE, CODE, Script, started};

/// A FUP that replaces the low two bytes of the last address.
fn position(offset: u8) -> [u8; 3] {
    [0x3d, offset, (BASE >> 8) as u8]
}

#[track_caller]
fn check(script: Script, offsets: &[u64], gaps: &[Gap]) {
    let path = Path::decode(&script.raw(&[]).bytes, BASE, CODE);
    let decoded: Vec<_> = path.addresses.iter().map(|address| address - BASE).collect();
    assert_eq!((&decoded[..], &path.gaps[..]), (offsets, gaps));
}

#[test]
fn returns_may_be_compressed_or_not() {
    let whole = [0, 1, 16, 18, 6, 0, 1, 16, 18, 6, 8, 16, 18, 10];
    check(started().outcomes("TTTN").jump(16).outcomes("T").disable(None), &whole, &[]);
    check(started().jump(6).outcomes("T").jump(6).outcomes("N").jump(16).jump(10).disable(None), &whole, &[]);
    check(started().outcomes(&"TT".repeat(100)), &[0, 1, 16, 18, 6].repeat(100), &[]);
}

#[test]
fn a_target_may_come_after_later_outcomes() {
    check(started().outcomes("TNT").jump(16).disable(None), &[0, 1, 16, 18, 6, 8, 16, 18, 10], &[]);
}

#[test]
fn an_interruption_splits_a_block_and_keeps_the_calls() {
    check(started().interrupt(1).enable(1).interrupt(18).enable(18).outcomes("T"), &[0, 1, 16, 18], &[]);
    check(started().raw(&position(1)).jump(10).disable(None), &[0, 10], &[]);
    check(started().interrupt(0).enable(500).interrupt(500), &[], &[]);
}

#[test]
fn tracing_stops_at_a_direct_call_to_the_target() {
    check(started().disable(Some(16)).enable(6).outcomes("N").disable(Some(900)), &[0, 1, 6, 8], &[]);
}

#[test]
fn remarks_and_timing_leave_the_flow_alone() {
    let noise = [0, 0x59, 7, 0x0f, 0x10, 0x02, 0x03, 20, 0, 0x02, 0x63, 0x80, 0x0c, 1, 2, 3, 4, 0x02, 0x33];
    let transaction = started().raw(&[0x99, 0x21]).raw(&position(1)).raw(&noise).jump(6);
    check(transaction.psb(Some(6)).outcomes("N"), &[0, 1, 16, 18, 6], &[]);
}

#[test]
fn decoding_goes_on_after_every_kind_of_gap() {
    check(started().raw(&[0x02, 0xf3]).raw(&position(8)).jump(16), &[8], &[Gap::Overflow]);
    check(started().raw(&[0x02, 0xff, 0x06]).psb(Some(10)).disable(None), &[10], &[Gap::Garbage]);
    check(started().jump(15).outcomes("TT").jump(10).disable(None), &[0, 1, 16, 18, 10], &[Gap::NoCode(BASE + 15)]);
    check(started().jump(6).jump(10).disable(None), &[0, 1, 16, 18, 10], &[Gap::Mismatch(BASE + 6)]);
    check(Script::default().raw(&[7, 2, 0x82]).psb(Some(12)).outcomes("T"), &[12, 13, 13], &[Gap::Mismatch(BASE + 13)]);
    check(Script::default().psb(Some(8)).enable(10).disable(None), &[10], &[]);
}

#[test]
fn nothing_is_claimed_past_the_last_whole_packet() {
    check(started(), &[], &[]);
    check(started().outcomes("T").raw(&[0x2d, 1]), &[0, 1, 16, 18], &[]);
}

#[test]
fn noise_decodes_to_addresses_in_the_code() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let code: Vec<u8> = (0..64).map(|_| random.u8(..)).chain(CODE.iter().copied()).collect();
        let mut script = started();
        for _ in 0..40 {
            let offset = random.u64(..90);
            script = match random.u8(..9) {
                0 => script.raw(&[random.u8(..), random.u8(..)]),
                1 => script.raw(&[2, random.u8(..)]).raw(&PSB),
                2 => script.psb(Some(offset)),
                3 => script.interrupt(offset).enable(offset),
                4 => script.disable(random.bool().then_some(offset)),
                5 | 6 => script.jump(offset),
                _ => script.outcomes(["T", "N", "TTNT"][random.usize(..3)]),
            };
        }
        let path = Path::decode(&script.bytes, BASE, &code);
        assert!(path.addresses.iter().all(|address| (BASE..BASE + code.len() as u64).contains(address)));
    }
}
