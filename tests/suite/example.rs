//! The paper's x/y example has exactly the edges that one would draw by hand.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use crate::harness::{Edge, EdgeKind, Graph, Mode, Product, Program, RECORDING, Run, Scratch, Suite, require_tool};

pub fn register(suite: &mut Suite) {
    suite.add("example::native", |scratch| run(scratch, Mode::Native).map(drop));
    suite.add("example::edges", edges);
    suite.add("example::drawing", drawing);
}

fn run(scratch: &Scratch, mode: Mode) -> Result<Product<'_>> {
    let product = Product::new(scratch);
    let outcome = product.run(mode, Program::build("../examples/xy.c")?.command(&[]))?.finish()?.succeeded()?;
    outcome.expect(outcome.text() == "x = 2, y = 2\n", "the forced interleaving")?;
    Ok(product)
}

fn expect_edges<'a>(what: &str, edges: impl Iterator<Item = &'a Edge>, expected: &str) -> Result<()> {
    let name = |edge: &Edge| match edge.joins_single_nodes() {
        true => format!("{:?}>{:?}", edge.from, edge.to),
        false => format!("{:?}>{:?}", edge.sources(), edge.targets()),
    };
    let actual: BTreeSet<_> = edges.map(name).collect();
    ensure!(actual == expected.split(' ').map(String::from).collect(), "{what} are {actual:?}, not {expected}");
    Ok(())
}

/// The paper's T1.a, T2.a and T1.b are T1.1, T2.1 and T1.3. Main prints both variables in T0.4.
fn edges(scratch: &Scratch) -> Result<()> {
    let graph = Graph::read(&run(scratch, Mode::EXACT)?)?;
    let control = "T0.0>T0.1 T0.1>T0.2 T0.2>T0.3 T0.3>T0.4 T1.0>T1.1 T1.1>T1.2 T1.2>T1.3 T1.3>T1.4 T2.0>T2.1 T2.1>T2.2";
    expect_edges("the control edges", graph.edges(EdgeKind::Control), control)?;
    let sync = "T0.0>T1.0 T0.1>T2.0 T1.1>T2.1 T2.1>T1.3 T1.4>T0.3 T2.2>T0.4";
    expect_edges("the sync edges", graph.edges(EdgeKind::Sync), sync)?;

    let data = || graph.edges(EdgeKind::Data);
    let between_workers = data().filter(|edge| matches!((edge.from.thread, edge.to.thread), (1, 2) | (2, 1)));
    expect_edges("the data edges between the workers", between_workers, "T1.1>T2.1 T2.1>T1.3")?;
    let carrying = |variable: &'static str| data().filter(move |edge| edge.symbols.iter().any(|name| name == variable));
    expect_edges("the edges for x", carrying("x"), "T1.1>T2.1 T1.1>T0.4")?;
    // T2.1 only overwrites y, but a page that is open for writing can be read unseen, so that edge may be there too.
    let read_y = carrying("y").filter(|edge| edge.to.thread != 2);
    expect_edges("the edges for y", read_y, "T2.1>T1.3 T1.3>T0.4")?;
    let doubtful = carrying("x").chain(carrying("y")).find(|edge| !edge.ordered || !edge.writer_exact);
    ensure!(doubtful.is_none(), "an edge is unordered or has no exact writer: {doubtful:?}");
    Ok(())
}

fn drawing(scratch: &Scratch) -> Result<()> {
    require_tool("dot")?;
    run(scratch, Mode::EXACT)?.ask(&["graph", RECORDING, "--dot", "-o", "xy.dot"])?;
    let picture = Run::new(scratch, ["dot", "-Tsvg", "xy.dot"])?.finish()?.succeeded()?;
    ["T1.1", "T2.1", "T1.3", "xy.c:"].iter().try_for_each(|label| picture.expect(picture.text().contains(label), label))
}
