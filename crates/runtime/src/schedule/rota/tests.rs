use super::*;
use Grant::{Run, Token};

/// A rota in which thread 0 has made the others, and holds the token.
fn with_threads(count: usize) -> Box<Rota> {
    let mut rota = Box::new(Rota::zeroed());
    rota.start(0, 0, false);
    (1..count).for_each(|slot| rota.join(slot, 0));
    rota
}

/// The grants that a step makes.
fn grants(step: impl FnOnce(&mut dyn FnMut(usize, Grant))) -> Vec<(usize, Grant)> {
    let mut made = Vec::new();
    step(&mut |slot, grant| made.push((slot, grant)));
    made
}

#[test]
fn turns_go_by_age_whoever_arrives_first() {
    for arrivals in [[0, 1, 2], [2, 1, 0], [1, 2, 0]] {
        let mut rota = with_threads(3);
        assert_eq!(grants(|grant| rota.rest(0, 0, grant)), [(0, Run), (1, Run), (2, Run)]);
        let at_fence = arrivals.map(|slot| grants(|grant| rota.arrive(slot, grant)));
        assert_eq!(at_fence, [vec![], vec![], vec![(0, Token)]]);
        assert_eq!(grants(|grant| rota.block(0, Wait::on(8, 1), grant)), [(1, Token)]);
        assert_eq!(rota.wake(8, 2, 1), 0);
        assert_eq!(rota.wake(8, 3, 5), 1);
        assert_eq!(grants(|grant| rota.leave(1, grant)), [(2, Token)]);
        assert_eq!(grants(|grant| rota.rest(2, 0, grant)), [(0, Token)]);
    }
}

#[test]
fn sleepers_wake_by_the_rotas_clock_whoever_knocks_first() {
    let mut rota = with_threads(2);
    assert_eq!(grants(|grant| rota.block(0, Wait::lasting(9 * ROUND), grant)), [(1, Token)]);
    assert_eq!(grants(|grant| rota.block(1, Wait::lasting(2 * ROUND), grant)), []);
    assert_eq!(grants(|grant| rota.knock(0, grant)), []);
    assert_eq!(grants(|grant| rota.knock(1, grant)), [(1, Token)]);
    assert!(!rota.has_rivals());
    assert_eq!(grants(|grant| rota.leave(1, grant)), [(0, Token)]);
}

#[test]
fn a_time_out_waits_for_the_others_unless_the_rota_hurries() {
    let mut rota = with_threads(2);
    assert_eq!(grants(|grant| rota.block(0, Wait::on(8, 1), grant)), [(1, Token)]);
    rota.knock(0, |_, _| ());
    assert_eq!(grants(|grant| rota.pass(1, grant)), [(1, Token)]);
    rota.hurry(|_, _| ());
    assert_eq!(grants(|grant| rota.pass(1, grant)), [(0, Token)]);
    assert_eq!(rota.woken(0), Woken::FromOutside);
}
