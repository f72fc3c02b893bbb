//! `sharing` finds what was planted in a program, and not its harmless twin.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::harness::{Mode, Product, Program, RECORDING, Scratch, Suite};

pub fn register(suite: &mut Suite) {
    for mode in [
        Mode::AUTO,
        Mode::SHARED,
        Mode::EXACT,
        Mode::Record(&["--accesses", "all"]),
        Mode::Record(&["--deterministic"]),
    ] {
        suite.add(format!("sharing::neighbours::{}", mode.name()), move |scratch| neighbours(scratch, mode));
    }
}

fn column<'a>(list: &'a Value, key: &str) -> Vec<&'a Value> {
    list.as_array().into_iter().flatten().map(|entry| &entry[key]).collect()
}

fn neighbours(scratch: &Scratch, mode: Mode) -> Result<()> {
    let product = Product::new(scratch);
    product.run(mode, Program::build("subjects/neighbours.c")?.command(&[]))?.finish()?.succeeded()?;
    let report: Value = serde_json::from_slice(&product.ask(&["sharing", RECORDING, "--json"])?.stdout)?;

    let lines = &report["false_sharing"];
    let symbols = column(lines, "symbol");
    ensure!(symbols.first() == Some(&&json!("packed")) && !symbols.contains(&&json!("padded")), "{lines}");
    let sides = &lines[0]["accesses"];
    ensure!(column(sides, "thread") == [1, 2] && column(sides, "symbol") == ["packed", "packed+8"], "{sides}");
    ensure!(column(sides, "line").iter().all(|line| line.is_u64()), "{sides}");

    let locks = column(&report["locks"], "symbol");
    ensure!(locks.contains(&&json!("busy")) && !locks.contains(&&json!("quiet")), "{locks:?}");

    let matrix = report["matrix"].as_array().into_iter().flatten();
    let total = |pair: &Value| ["lines", "possible_lines"].iter().filter_map(|key| pair[key].as_u64()).sum::<u64>();
    let mut heavy: Vec<_> =
        matrix.filter(|pair| total(pair) >= 1000).map(|pair| format!("{} {}", pair["from"], pair["to"])).collect();
    heavy.sort();
    ensure!(heavy == ["1 3", "2 4"], "{}", report["matrix"]);
    ensure!(column(&report["objects"], "symbol").contains(&&json!("tables")), "{}", report["objects"]);

    let nodes = column(&report["numa"]["nodes"], "threads");
    let home = |thread: u64| {
        nodes.iter().position(|threads| threads.as_array().is_some_and(|all| all.contains(&json!(thread))))
    };
    ensure!(home(1) == home(3) && home(2) == home(4) && home(1) != home(2), "{nodes:?}");

    let text = product.ask(&["sharing", RECORDING])?;
    text.expect(text.text().contains("T2 writes packed+8, in work (neighbours.c:"), "the line to be named")
}
