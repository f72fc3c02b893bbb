//! Random racy runs on a model of the runtime, which knows who really wrote each byte last.

use inspector_format::event::Opening;
use inspector_graph::NodeName;

use crate::answer::Status;
use crate::script::{DATA, Script};
use crate::{ask, store, time, trace};

const BYTES: usize = 24;
const THREADS: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Model {
    Isolated,
    /// Thread 0 leaves the page loose.
    Shared,
    Traced,
}

/// Each byte's last writer, and the number of that write, which is also its value and its site.
type Memory = [Option<(NodeName, u32)>; BYTES];

#[derive(Clone, Copy, Default)]
struct Thread {
    node: u32,
    twin: Memory,
    written: Memory,
}

struct Machine {
    model: Model,
    script: Script,
    memory: Memory,
    threads: [Thread; THREADS as usize],
    /// Memory at the end of each node.
    moments: Vec<(NodeName, Memory)>,
}

fn bits(chosen: impl Fn(usize) -> bool) -> u64 {
    (0..BYTES).filter(|&byte| chosen(byte)).map(|byte| 1 << byte).sum()
}

impl Machine {
    fn commit(&mut self, number: u32) {
        let Thread { twin, written, .. } = self.threads[number as usize];
        if self.model == Model::Traced {
            let mut sites: Vec<_> = written.iter().flatten().map(|&(_, site)| site).collect();
            sites.dedup();
            for site in sites {
                let own = bits(|byte| written[byte].is_some_and(|write| write.1 == site));
                store(&mut self.script, number, DATA, own, site, site.into());
            }
            time(&mut self.script, number);
        }
        if self.model == Model::Isolated {
            (0..BYTES).for_each(|byte| self.memory[byte] = written[byte].or(self.memory[byte]));
            self.script.changed(number, DATA, bits(|byte| written[byte].is_some()), false);
        } else if number != 0 {
            self.script.changed(number, DATA, bits(|byte| twin[byte] != self.memory[byte]), true);
        }
        self.threads[number as usize].written = Memory::default();
    }

    fn end_node(&mut self, thread: u32) {
        self.commit(thread);
        self.script.step(thread);
        let state = &mut self.threads[thread as usize];
        self.moments.push((NodeName { thread, index: state.node }, self.memory));
        (state.node, state.twin) = (state.node + 1, self.memory);
    }

    fn run(model: Model, random: &mut fastrand::Rng) -> Self {
        let (script, memory, threads, moments) = (Script::new(), [None; BYTES], Default::default(), Vec::new());
        let mut machine = Self { model, script, memory, threads, moments };
        (1..THREADS).for_each(|thread| machine.script.spawn(0, thread));
        machine.threads[0].node = THREADS - 1;
        match model {
            Model::Traced => trace(&mut machine.script),
            Model::Shared => machine.script.open(0, DATA, 1, Opening::Loose),
            Model::Isolated => {}
        }
        for value in 1..60 {
            let (thread, start) = (random.u32(..THREADS), random.usize(..BYTES));
            let bytes = start..BYTES.min(start + (1 << random.u32(..4)));
            let write = Some((NodeName { thread, index: machine.threads[thread as usize].node }, value));
            match random.u32(..10) {
                0..5 => machine.end_node(thread),
                5 => {
                    machine.commit(thread);
                    machine.memory[bytes.clone()].fill(write);
                    machine.script.input(thread, 0, None, DATA + start as u64, bytes.len() as u64);
                    machine.threads[thread as usize].twin = machine.memory;
                }
                _ => {
                    machine.threads[thread as usize].written[bytes.clone()].fill(write);
                    if model != Model::Isolated {
                        machine.memory[bytes].fill(write);
                    }
                }
            }
        }
        for thread in 0..THREADS {
            machine.end_node(thread);
            machine.script.end(thread);
        }
        machine
    }
}

#[test]
fn the_true_writer_is_a_candidate_and_an_exact_one_is_true() {
    for model in [Model::Isolated, Model::Shared, Model::Traced] {
        let (mut exact, mut candidates, mut answers) = (0, 0, 0);
        for seed in 0..150 {
            let machine = Machine::run(model, &mut fastrand::Rng::with_seed(seed));
            let built = machine.script.build();
            let moments = machine.moments.iter().step_by(5).map(|(node, memory)| (Some(node.to_string()), memory));
            for (at, memory) in moments.chain([(None, &machine.memory)]) {
                for part in ask(&built, DATA, BYTES as u64, at.as_deref(), None).parts {
                    let context = format!("{model:?}, seed {seed}, at {at:?}, bytes {:?}", part.ranges);
                    for byte in part.ranges.iter().flat_map(|&(offset, length)| offset..offset + length) {
                        let Some((node, _)) = memory[byte as usize] else {
                            assert_ne!(part.status, Status::Written, "{context}");
                            continue;
                        };
                        let name = |text: &str| text.parse::<NodeName>().unwrap();
                        let spans = part.writers.iter().map(|it| name(&it.nodes.node)..=name(&it.nodes.node_last));
                        let fits: Vec<_> = spans.map(|span| span.contains(&node)).collect();
                        assert!(fits.contains(&true), "{node} is missing: {context}");
                        assert!(part.writers.iter().zip(fits).all(|(writer, fits)| fits || !writer.exact), "{context}");
                        exact += usize::from(part.writers[0].exact);
                        (candidates, answers) = (candidates + part.writers.len(), answers + 1);
                    }
                }
            }
        }
        assert!(model == Model::Shared || 4 * exact > answers, "{model:?}: {exact} of {answers} are exact");
        assert!(candidates < 4 * answers, "{model:?}: {candidates} candidates in {answers} answers");
    }
}

#[test]
fn mutated_events_get_an_answer() {
    for seed in 0..600 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut script =
            Machine::run([Model::Isolated, Model::Shared, Model::Traced][seed as usize % 3], &mut random).script;
        for chunk in script.streams.values_mut().flat_map(|(_, chunks)| chunks) {
            let place = random.usize(..chunk.len());
            chunk[place] = if random.bool() { random.u8(..28) } else { random.u8(..) };
        }
        let built = script.build();
        let at = built
            .graph
            .find(NodeName { thread: 1, index: random.u32(..16) })
            .map(|at| built.graph.name(at).to_string());
        let report = ask(&built, DATA, BYTES as u64, at.as_deref(), Some(3));
        let covered = report.parts.iter().flat_map(|part| &part.ranges).map(|&(_, length)| length);
        assert_eq!(covered.sum::<u64>(), BYTES as u64, "seed {seed}: {report}");
    }
}
