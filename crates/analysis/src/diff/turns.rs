//! The first turn that two deterministic runs give to different nodes.

use inspector_graph::{Graph, Turn};

use super::{Kind, Parting};

pub fn parting(graphs: [&Graph; 2]) -> Option<Parting> {
    let [first, second] = graphs.map(|graph| {
        let mut turns = graph.turns().to_vec();
        turns.sort_unstable_by_key(|turn| turn.number);
        turns
    });
    // A ring has lost its first turns.
    let start = first.first()?.number.max(second.first()?.number);
    let turns = [&first, &second].map(|turns| &turns[turns.partition_point(|turn| turn.number < start)..]);
    let key = |run: usize, index| turns[run].get(index).map(|turn: &Turn| (turn.number, graphs[run].name(turn.node)));
    let index = (0..turns[0].len().max(turns[1].len())).find(|&index| key(0, index) != key(1, index))?;
    let number = turns.iter().filter_map(|turns| turns.get(index)).map(|turn| turn.number).min();
    let nodes = turns.map(|turns| turns.get(index).filter(|turn| Some(turn.number) == number).map(|turn| turn.node));
    Some(Parting { kind: Kind::Turn, nodes, turn: number, is_cut_off: nodes.contains(&None) })
}
