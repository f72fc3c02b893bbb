//! Symbols, paths and thread names stay text in every output, whatever bytes they hold.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::harness::{
    Mode, Outcome, Product, Program, Run, Scratch, Suite, browse, perfetto_packets, require_tool, source,
};

/// Quotes, markup, a newline, both forms of an escape code, a change of direction, and a byte that is not UTF-8.
const NAME: &[u8; 38] = b"\"'\\&</script><img src=x>\n\x1b[31m\xc2\x9b\xe2\x80\xae\xff%s";
const IN_JSON: &str = "\"'\\&</script><img src=x>\n\x1b[31m\u{9b}\u{202e}\\xff%s";
const SPELT: &str = "\"'\\&</script><img src=x>\\n\\u{1b}[31m\\u{9b}\\u{202e}\\xff%s";
/// What is left of it where only the last part of a path, or the end of a long name, is shown.
const SPELT_END: &str = "\\u{202e}\\xff%s";

pub fn register(suite: &mut Suite) {
    suite.add("awkward::reports", reports);
    suite.add("awkward::recorder", recorder);
    suite.add("awkward::graphviz", graphviz);
    suite.add("awkward::gdb", gdb);
    suite.add("awkward::perfetto", perfetto);
    suite.add("awkward::page", page);
}

struct Subject<'a> {
    scratch: &'a Scratch,
    product: Product<'a>,
}

/// Replaces each `@` with the name.
fn named(word: &str) -> OsString {
    OsString::from_vec(word.as_bytes().split(|&byte| byte == b'@').collect::<Vec<_>>().join(&NAME[..]))
}

impl<'a> Subject<'a> {
    /// No compiler takes such names, so they are written over placeholders in the symbols and the debug information.
    fn build(scratch: &'a Scratch) -> Result<Self> {
        let (placeholder, code) = ("Z".repeat(NAME.len()), fs::read(source("subjects/awkward_names.c"))?);
        let file = scratch.write(&format!("s{placeholder}.c"), &code)?;
        let mut binary = fs::read(Program::build_to(&file, scratch.path("built"), &[])?.path)?;
        while let Some(at) = binary.windows(NAME.len()).position(|bytes| bytes == placeholder.as_bytes()) {
            binary[at..at + NAME.len()].copy_from_slice(NAME);
        }
        scratch.install(&scratch.write("patched", binary)?, named("p@"))?;
        scratch.write(&named("s@.c").to_string_lossy(), code)?;
        for (name, contents) in [("i@", &b"a secret"[..]), ("../o@", b""), ("r@", b""), ("h@", b"")] {
            let path = scratch.path(named(name));
            fs::create_dir_all(path.parent().context("no folder")?)?;
            fs::write(path, contents)?;
        }
        Ok(Self { scratch, product: Product::new(scratch) })
    }

    /// Also gives the address of the variable.
    fn recorded(scratch: &'a Scratch) -> Result<(Self, String)> {
        let subject = Self::build(scratch)?;
        let outcome = subject.run("record -o r@ --branches soft --accesses all -- ./p@ i@ ../o@")?.succeeded()?;
        Ok((subject, outcome.text().trim().into()))
    }

    fn words(&self, line: &str) -> Result<Vec<OsString>> {
        Ok([self.product.file("inspector")?.into()].into_iter().chain(line.split(' ').map(named)).collect())
    }

    fn run(&self, line: &str) -> Result<Outcome> {
        Run::new(self.scratch, self.words(line)?)?.finish()
    }

    /// Checks what a terminal would be sent. `record` quotes its file for the shell, so only the name's end is sought.
    fn expect_text(&self, line: &str) -> Result<()> {
        let shell = ["sh", "-c", "exec \"$@\" 2>&1", "sh"].map(OsString::from);
        let outcome = Run::new(self.scratch, shell.into_iter().chain(self.words(line)?))?.finish()?;
        expect_spelt(line, &outcome.stdout, "\\xff%s")
    }
}

/// The readers of DWARF, and some messages, put a replacement character for a byte that is not UTF-8.
fn unreplaced(text: &str) -> String {
    text.replace(char::REPLACEMENT_CHARACTER, "\\xff")
}

/// Fails unless `bytes` are text that does nothing to a terminal, and show the name.
fn expect_spelt(what: &str, bytes: &[u8], name: &str) -> Result<()> {
    let text = unreplaced(str::from_utf8(bytes).with_context(|| format!("{what} is not UTF-8"))?);
    let acts = |c: char| c.is_control() && c != '\n' || c == '\u{202e}';
    let bad = text.lines().find(|line| line.contains(acts) || line.ends_with("src=x>"));
    ensure!(bad.is_none(), "{what} lets a name through: {bad:?}");
    ensure!(text.contains(name), "{what} lacks {name}:\n{text}");
    Ok(())
}

fn strings(value: &Value) -> Vec<&str> {
    match value {
        Value::String(text) => vec![text],
        Value::Array(items) => items.iter().flat_map(strings).collect(),
        Value::Object(members) => members.values().flat_map(strings).collect(),
        _ => Vec::new(),
    }
}

fn reports(scratch: &Scratch) -> Result<()> {
    let (subject, address) = Subject::recorded(scratch)?;
    subject.run("record -o h@ --exact -- ./p@ i@ absent/o")?;
    let why = format!("why r@ {address} --depth 3");
    let reports =
        ["info r@", "flow r@", &why, "why r@ plain", "taint r@ --source i@", "sharing r@", "races r@", "diff r@ h@"];
    let failures =
        ["info absent@", "info i@", "diff r@ absent@", "taint r@ --source absent@", "graph r@ --dot -o absent/@"];
    let more = ["view r@", "view r@ -o absent/@", "gdb r@ absent@", "races r@ --suppressions absent@"];
    for line in [&reports[..], &failures, &more].concat() {
        subject.expect_text(line)?;
    }
    let as_json = reports.iter().chain(&["graph r@"]).map(|line| format!("{line} --json"));
    for line in as_json.chain(["races r@ --sarif".into()]) {
        let output = subject.run(&line)?.stdout;
        expect_spelt(&line, &output, "\\u009b\\u202e")?;
        let document: Value = serde_json::from_slice(&output).context(line.clone())?;
        // SARIF's messages have escapes of their own.
        let name =
            if line.ends_with("sarif") { IN_JSON.replace('\\', "\\\\").replace('[', "\\[") } else { IN_JSON.into() };
        let has_name = |text: &&str| unreplaced(text).contains(&name);
        ensure!(strings(&document).iter().any(has_name), "`{line}` lacks the name: {document}");
    }
    // A binary that has gone is named in other sentences.
    fs::remove_file(scratch.path(named("p@")))?;
    ["flow r@", "why r@ plain.member", "gdb r@"].into_iter().try_for_each(|line| subject.expect_text(line))
}

fn recorder(scratch: &Scratch) -> Result<()> {
    let subject = Subject::build(scratch)?;
    let options =
        ["-o r@", "--deny-flow i@", "--deny-flow .", "--traps communication -o r@", "--traps ./absent@", "-o absent/@"];
    let lines = options.map(|options| format!("record {options} -- ./p@ i@ ../o@"));
    let failures = ["record -- ./absent@", "record -- ./i@", "record -- absent@"].map(String::from);
    lines.iter().chain(&failures).try_for_each(|line| subject.expect_text(line))?;
    let preloaded = subject.product.run(Mode::Preload, ["./p@", "i@", "../o@"].map(named))?;
    let outcome = preloaded.env("INSPECTOR_OUTPUT", named("absent/@")).finish()?;
    expect_spelt("a preloaded library", outcome.stderr.as_bytes(), "\\xff%s")
}

fn graphviz(scratch: &Scratch) -> Result<()> {
    require_tool("dot")?;
    Subject::recorded(scratch)?.0.run("graph r@ --dot -o graph.dot")?.succeeded()?;
    expect_spelt("the DOT file", &fs::read(scratch.path("graph.dot"))?, &SPELT_END.replace('\\', "\\\\"))?;
    let picture = Run::new(scratch, ["dot", "-Tsvg", "graph.dot"])?.finish()?.succeeded()?;
    expect_spelt("the picture", &picture.stdout, SPELT_END)?;
    picture.expect(picture.stderr.is_empty() && !picture.text().contains("</script>"), "no warning, and no markup")
}

fn gdb(scratch: &Scratch) -> Result<()> {
    require_tool("gdb")?;
    let (subject, address) = Subject::recorded(scratch)?;
    fs::write(scratch.path("commands"), format!("why plain\nwhy {address}\n"))?;
    let outcome = subject.run("gdb r@ -- -batch -x commands")?.succeeded()?;
    ["f", "v"].into_iter().try_for_each(|kind| expect_spelt("gdb's why", &outcome.stdout, &format!("{kind}{SPELT}")))
}

fn perfetto(scratch: &Scratch) -> Result<()> {
    Subject::recorded(scratch)?.0.run("graph r@ --perfetto -o trace")?.succeeded()?;
    let packets = Value::from(perfetto_packets(scratch, "trace")?);
    let names = ["p", "f", "l"].map(|kind| format!("{kind}{SPELT}"));
    let text = strings(&packets).join("\n");
    let thread = "t\"</script>\\n\\u{1b}\\xff".to_owned();
    names.iter().chain([&thread]).try_for_each(|name| expect_spelt("the trace", text.as_bytes(), name))
}

fn page(scratch: &Scratch) -> Result<()> {
    Subject::recorded(scratch)?.0.run("graph r@ --html -o page.html")?.succeeded()?;
    browse(scratch, "names", "page.html", SPELT)
}
