//! Takes an image through the first two passes.

use inspector_format::container::Recording;
use inspector_format::cut::Cut;
use inspector_format::symbols::Symbols;

use crate::outline::Outline;
use crate::parallel::side_by_side;
use crate::scan::Scan;
use crate::{BuildError, Faults, Graph, Node, Process, Progress, order};

/// With fewer nodes, a second thread costs more than it saves.
const NODES_WORTH_A_THREAD: usize = 1 << 14;

/// An image whose nodes have no clocks yet.
pub struct Scanned<'a> {
    recording: &'a Recording,
    image: usize,
    process: Process,
    symbols: Symbols,
    cut: Cut,
    scan: Scan,
    nodes: Vec<Node>,
}

impl<'a> Scanned<'a> {
    pub fn read(recording: &'a Recording, image: Option<usize>, progress: Progress<'_>) -> Result<Self, BuildError> {
        let images = recording.images.len();
        if let Some(wanted) = image.filter(|&wanted| wanted >= images) {
            return Err(BuildError::NoSuchImage { wanted, images });
        }
        let image = image.unwrap_or(images.saturating_sub(1));
        let empty = Default::default();
        let chunks = recording.images.get(image).unwrap_or(&empty);
        let (process, note_damage) = Process::read(recording, chunks);
        let (symbols, symbol_damage) = recording.symbols(chunks);
        let (mut scan, nodes) = Scan::of(recording, chunks, &process, progress)?;
        scan.damage.extend([note_damage, symbol_damage, recording.damage].into_iter().flatten());
        let cut = chunks.cut.clone().unwrap_or_default();
        for resumed in &cut.resumed {
            if let Ok(index) = scan.threads.binary_search_by_key(&resumed.thread, |thread| thread.number) {
                scan.threads[index].resumed_at = Some(resumed.node);
            }
        }
        Ok(Self { recording, image, process, symbols, cut, scan, nodes })
    }

    /// Completes the graph.
    pub fn order(self) -> Result<Graph, BuildError> {
        Ok(self.complete(false, |_| ())?.0)
    }

    /// Completes the graph, and does `work` meanwhile.
    pub fn order_beside<T>(self, work: impl FnOnce(&Outline<'_>) -> T) -> Result<(Graph, T), BuildError> {
        let is_large = self.nodes.len() >= NODES_WORTH_A_THREAD;
        self.complete(is_large, work)
    }

    fn complete<T>(self, on_two_cores: bool, work: impl FnOnce(&Outline<'_>) -> T) -> Result<(Graph, T), BuildError> {
        let Self { recording, image, process, symbols, cut, scan, mut nodes } = self;
        let Scan { mut threads, lives, turns, tally, streams, damage, .. } = scan;
        // The second pass writes to the threads.
        let unordered = threads.clone();
        let (done, order) = side_by_side(
            on_two_cores,
            || work(&Outline::new(image, &process, &symbols, &streams, &unordered)),
            || order::build(&mut threads, &mut nodes, lives, &turns, &cut),
        );
        let order = order?;
        let mut graph =
            Graph { image, process, symbols, tally, damage, cut, faults: None, threads, nodes, turns, streams, order };
        graph.faults = Faults::read(recording, &mut graph)?;
        Ok((graph, done))
    }
}
