//! Puts threads that use the same pages on the same NUMA node, and each page where it is used most.

use std::cmp::Reverse;

/// Only the busiest threads are placed with care, by the pages that they are among the main users of.
const MOST_THREADS: usize = 512;
const MAIN_USERS: usize = 16;
const MOST_ROUNDS: usize = 32;

/// How much one thread, given by its index, used one page.
#[derive(Debug, Clone, Copy)]
pub struct Use {
    pub page: u64,
    pub thread: u32,
    pub weight: u32,
}

pub struct Placement {
    /// The node of each thread, by index.
    pub threads: Vec<usize>,
    /// Each page with its node, by rising address.
    pub pages: Vec<(u64, usize)>,
    /// The share of all use that stays on its node.
    pub local_share: f64,
}

pub fn place(mut uses: Vec<Use>, threads: usize, nodes: usize) -> Placement {
    uses.sort_unstable_by_key(|used| (used.page, Reverse(used.weight), used.thread));
    let by_page = || uses.chunk_by(|left, right| left.page == right.page);
    let homes = place_threads(by_page(), threads, nodes);
    let (mut local, mut total, mut weights) = (0, 0, vec![0u64; nodes]);
    let place_page = |users: &[Use]| {
        users.iter().for_each(|used| weights[homes[used.thread as usize]] += u64::from(used.weight));
        let homes = users.iter().map(|used| homes[used.thread as usize]);
        let best = homes.clone().min_by_key(|&node| (Reverse(weights[node]), node)).unwrap_or(0);
        local += weights[best];
        total += homes.map(|node| std::mem::take(&mut weights[node])).sum::<u64>();
        (users[0].page, best)
    };
    let pages = by_page().map(place_page).collect();
    Placement { threads: homes, pages, local_share: if total == 0 { 1.0 } else { local as f64 / total as f64 } }
}

/// Each node gets its even share of threads, rounded up.
fn place_threads<'a>(pages: impl Iterator<Item = &'a [Use]> + Clone, threads: usize, nodes: usize) -> Vec<usize> {
    let mut activity = vec![0u64; threads];
    pages.clone().flatten().for_each(|used| activity[used.thread as usize] += u64::from(used.weight));
    let mut busiest: Vec<usize> = (0..threads).collect();
    busiest.sort_by_key(|&thread| Reverse(activity[thread]));
    busiest.truncate(MOST_THREADS);
    let mut seats = vec![None; threads];
    busiest.iter().enumerate().for_each(|(seat, &thread)| seats[thread] = Some(seat));

    // An empty seat is a thread that shares nothing.
    let count = busiest.len().next_multiple_of(nodes);
    let mut affinity = vec![vec![0.0; count]; count];
    for users in pages {
        let main =
            || users.iter().take(MAIN_USERS).filter_map(|used| Some((seats[used.thread as usize]?, used.weight)));
        for (one, weight) in main() {
            for (other, other_weight) in main().filter(|&(other, _)| other != one) {
                // A page that all use is remote to most of them wherever they are.
                affinity[one][other] += f64::from(weight.min(other_weight)) / (users.len() - 1) as f64;
            }
        }
    }
    let homes = improve(&affinity, (0..count).map(|seat| seat % nodes).collect(), nodes);
    let mut turn = (0..nodes).cycle();
    seats.into_iter().map(|seat| seat.map(|seat| homes[seat]).or_else(|| turn.next()).unwrap_or(0)).collect()
}

/// Swaps pairs of threads for as long as that keeps more affinity within nodes.
fn improve(affinity: &[Vec<f64>], mut homes: Vec<usize>, nodes: usize) -> Vec<usize> {
    let mut pull = vec![vec![0.0; nodes]; homes.len()];
    for (pull, affinity) in pull.iter_mut().zip(affinity) {
        homes.iter().zip(affinity).for_each(|(&home, affinity)| pull[home] += affinity);
    }
    for _ in 0..MOST_ROUNDS {
        let mut swapped = false;
        for one in 0..homes.len() {
            let gain = |other: usize| {
                let (here, there) = (homes[one], homes[other]);
                pull[one][there] - pull[one][here] + pull[other][here] - pull[other][there] - 2.0 * affinity[one][other]
            };
            let best = (0..homes.len()).max_by(|&left, &right| gain(left).total_cmp(&gain(right)));
            let Some(other) = best.filter(|&other| gain(other) > 1e-6) else { continue };
            for (pull, affinity) in pull.iter_mut().zip(affinity) {
                pull[homes[one]] += affinity[other] - affinity[one];
                pull[homes[other]] += affinity[one] - affinity[other];
            }
            homes.swap(one, other);
            swapped = true;
        }
        if !swapped {
            break;
        }
    }
    homes
}
