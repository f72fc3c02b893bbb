//! `races` finds what was planted and nothing else, and says it in every format.

mod corpus;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::harness::{Mode, Outcome, Product, Program, RECORDING, Scratch, Suite, require_tool, source};

const ALL: Mode = Mode::Record(&["--accesses", "all"]);

pub fn register(suite: &mut Suite) -> Result<()> {
    suite.add("races::report", report);
    suite.add("races::suppressions", suppressions);
    suite.add("races::suspicions", suspicions);
    suite.add("races::without_source", without_source);
    suite.add("races::lock_order", lock_order);
    for line in ["pigz -p3 -b32", "xz -T3 -0 --block-size=32768", "zstd -T3 -1 -B524288"] {
        let words: Vec<_> = line.split(' ').collect();
        suite.add(format!("races::{}", words[0]), move |scratch| compressor(scratch, &words));
    }
    corpus::register(suite)
}

fn list<'a>(value: &'a Value, key: &str) -> &'a [Value] {
    value[key].as_array().map_or(&[], Vec::as_slice)
}

fn ask(product: &Product<'_>, options: &[&str]) -> Result<Outcome> {
    product.inspector(&[&["races", RECORDING], options].concat())?.finish()
}

/// The report, whose exit status must agree with it.
fn races(product: &Product<'_>, options: &[&str]) -> Result<Value> {
    let outcome = ask(product, &[options, &["--json"]].concat())?;
    let report: Value = serde_json::from_slice(&outcome.stdout).unwrap_or_default();
    let status = if list(&report, "races").is_empty() { 0 } else { 66 };
    outcome.expect(outcome.status.code() == Some(status), "66 if there is a race, and else 0")?;
    Ok(report)
}

fn record_racy<'a>(scratch: &'a Scratch, name: &str, mode: Mode, flags: &[&str]) -> Result<Product<'a>> {
    let (product, file) = (Product::new(scratch), source("subjects/races").join(name));
    let program = Program::build_to(&file, scratch.path("racy"), &[&["-DRACY=1"], flags].concat())?;
    product.run(mode, program.command(&[]))?.finish()?.succeeded()?;
    Ok(product)
}

fn report(scratch: &Scratch) -> Result<()> {
    for mode in [Mode::AUTO, ALL] {
        let product = record_racy(scratch, "wrong_mutex.c", mode, &[])?;
        let report = races(&product, &[])?;
        let [race] = list(&report, "races") else { anyhow::bail!("not one race: {report:#}") };
        let mut sides = list(race, "accesses").to_vec();
        sides.sort_by_key(|side| side["thread"].as_u64());
        for (side, (thread, lock)) in sides.iter().zip([(1, "left"), (2, "right")]) {
            let facts = [&side["thread"], &side["kind"], &side["function"], &side["locks"][0]["symbol"]];
            ensure!(json!(facts) == json!([thread, "write", "set", lock]), "{side:#}");
            ensure!(
                side["line"] == 10 && side["created"]["thread"] == 0 && side["created"]["line"].is_u64(),
                "{side:#}"
            );
            ensure!(mode != ALL || side["stack"][1]["function"] == "call_numbered", "{side:#}");
        }

        let text = ask(&product, &[])?;
        let wanted =
            ["Data race on shared", "writes it in set (wrong_mutex.c:10)", "holding right", "1 data race found"];
        text.expect(wanted.iter().all(|words| text.text().contains(words)), "the race in words")?;

        let sarif: Value = serde_json::from_slice(&ask(&product, &["--sarif"])?.stdout)?;
        let result = &sarif["runs"][0]["results"][0];
        let place = &result["locations"][0]["physicalLocation"];
        let names_file = place["artifactLocation"]["uri"].as_str().is_some_and(|uri| uri.ends_with("/wrong_mutex.c"));
        ensure!(result["level"] == "error" && names_file && place["region"]["startLine"] == 10, "{sarif:#}");
    }
    let stripped = races(&record_racy(scratch, "counter.c", ALL, &["-s"])?, &[])?;
    ensure!(list(&stripped, "races").len() == 1, "{stripped:#}");
    Ok(())
}

fn suppressions(scratch: &Scratch) -> Result<()> {
    let product = record_racy(scratch, "two_counters.c", ALL, &[])?;
    let left = |text: &[u8]| -> Result<Value> {
        scratch.write("rules", text)?;
        let report = races(&product, &["--suppressions", "rules"])?;
        Ok(list(&report, "races").iter().map(|race| race["symbol"].clone()).collect())
    };
    let utf16: Vec<_> = "\u{feff}# known\r\n race: ^hi*s$ \r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    ensure!(left(&utf16)? == json!(["total"]));
    ensure!(left(b"race:unrelated\ndeadlock:count")?.as_array().context("no list")?.len() == 2);
    let generated = ask(&product, &["--generate-suppressions"])?.stdout;
    for rules in [&b"race:count"[..], b"race:two_counters.c", &generated[..]] {
        ensure!(left(rules)? == json!([]), "{}", String::from_utf8_lossy(rules));
    }
    scratch.write("rules", "race:a\n\nhits\n")?;
    let refusal = ask(&product, &["--suppressions", "rules"])?;
    let names_line = refusal.stderr.contains("rules: line 3: ");
    refusal.expect(refusal.status.code() == Some(2) && names_line, "the line to be named")
}

/// Where atomics would not have been seen, a conflict is only a suspicion, and the report says so.
fn suspicions(scratch: &Scratch) -> Result<()> {
    let product = record_racy(scratch, "wrong_mutex.c", Mode::SHARED, &[])?;
    let (plain, full) = (races(&product, &[])?, races(&product, &["--suspicions"])?);
    ensure!(["races", "suspicions"].iter().all(|key| list(&plain, key).is_empty()), "{plain:#}");
    ensure!(plain["notes"].to_string().contains("no race can be proved"), "{plain:#}");
    let is_listed = list(&full, "suspicions").iter().any(|it| it["symbol"] == "shared" && it["reason"].is_string());
    ensure!(is_listed && list(&full, "races").is_empty(), "{full:#}");
    Ok(())
}

/// With no source to show that a store releases, a hand-off through it is still not called a race.
fn without_source(scratch: &Scratch) -> Result<()> {
    let (product, file) = (Product::new(scratch), source("subjects/unlined_hand_off.c"));
    for flags in ["-g0", "-fdebug-prefix-map=/=/elsewhere/"] {
        let program = Program::build_to(&file, scratch.path(&flags[..3]), &[flags])?;
        for mode in [Mode::AUTO, ALL] {
            product.run(mode, program.command(&[]))?.finish()?.succeeded()?;
            let report = races(&product, &[])?;
            let is_told = report["notes"].to_string().contains("source is not at hand");
            ensure!(list(&report, "races").is_empty() && is_told, "{report:#}");
            ensure!(mode != ALL || !list(&report, "possible").is_empty(), "{report:#}");
        }
    }
    Ok(())
}

fn compressor(scratch: &Scratch, words: &[&str]) -> Result<()> {
    require_tool(words[0])?;
    let lines = if words[0] == "zstd" { 40_000 } else { 4_000 };
    scratch.write(
        "input",
        (0..lines).map(|line| format!("line {} of a file that packs well\n", line % 977)).collect::<String>(),
    )?;
    let product = Product::new(scratch);
    for mode in [Mode::AUTO, ALL] {
        product.run(mode, [words, &["-c", "input"]].concat())?.finish()?.succeeded()?;
        product.complete(RECORDING, 3)?;
        let report = races(&product, &[])?;
        ensure!(["races", "inversions"].iter().all(|key| list(&report, key).is_empty()), "{report:#}");
    }
    Ok(())
}

fn lock_order(scratch: &Scratch) -> Result<()> {
    let product = Product::new(scratch);
    product.run(Mode::AUTO, Program::build("subjects/lock_order.c")?.command(&[]))?.finish()?.succeeded()?;
    let report = races(&product, &[])?;
    let locks = |inversion: &Value| {
        let mut locks: Vec<_> = list(inversion, "steps").iter().map(|step| step["holds"]["symbol"].clone()).collect();
        locks.sort_by_key(Value::to_string);
        Value::from(locks)
    };
    let found: Value = list(&report, "inversions").iter().map(locks).collect();
    ensure!(found == json!([["left", "right"], ["forks", "forks+40", "forks+80"]]), "{report:#}");
    scratch.write("rules", ask(&product, &["--generate-suppressions"])?.stdout)?;
    ensure!(races(&product, &["--suppressions", "rules"])?["suppressed"] == 2);
    Ok(())
}
