//! The commands in the README and the tutorial run, and print what those pages show.
//!
//! In a `console` block, a line that starts with `$ ` is a command, and the lines after it are its two output streams.
//! An ellipsis stands for any text. A command that shows no output must succeed.

use std::fs;

use anyhow::{Result, ensure};

use crate::harness::{Product, Run, SEARCH_PATH, Scratch, Suite, source};

pub fn register(suite: &mut Suite) {
    suite.add("manual::readme", |scratch| follow(scratch, "../README.md"));
    suite.add("manual::tutorial", |scratch| follow(scratch, "../docs/tutorial.md"));
    suite.add("manual::links", |_| links());
}

/// Each with its output.
fn commands(page: &str) -> Vec<(&str, &str)> {
    let blocks = page.split("```console").skip(1).filter_map(|rest| Some(rest.split_once("\n```")?.0));
    let commands = blocks.flat_map(|block| block.split("\n$ ").skip(1));
    commands.map(|command| command.split_once('\n').unwrap_or((command, ""))).collect()
}

fn fits(shown: &str, text: &str) -> bool {
    let Some((start, shown)) = shown.split_once('…') else { return shown == text };
    let (middle, end) = shown.rsplit_once('…').unwrap_or(("", shown));
    let rest = text.strip_prefix(start).and_then(|text| text.strip_suffix(end));
    rest.and_then(|rest| middle.split('…').try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

fn follow(scratch: &Scratch, page: &str) -> Result<()> {
    Product::new(scratch).copied_to("bin")?;
    let copy = ["cp".into(), "-r".into(), source("../examples"), source("../scripts"), ".".into()];
    Run::new(scratch, copy)?.finish()?.succeeded()?;
    let (page, path) = (fs::read_to_string(source(page))?, format!("{}:{SEARCH_PATH}", scratch.path("bin").display()));
    ensure!(!commands(&page).is_empty(), "the page has no commands");
    for (command, shown) in commands(&page) {
        let line = format!("exec 2>&1; set -o pipefail; {command}");
        let outcome = Run::new(scratch, ["bash", "-c", &line])?.env("PATH", &path).finish()?;
        // Each shell has its own words for a program that a signal ended, so pages leave them out.
        let text: String =
            outcome.text().split_inclusive('\n').filter(|line| !line.starts_with("bash: line")).collect();
        match shown {
            "" => outcome.succeeded().map(drop)?,
            _ => outcome.expect(fits(shown, text.trim_end()), &format!("\n{shown}\n"))?,
        }
    }
    Ok(())
}

/// Every link leads to a file, and the README has one to every page.
fn links() -> Result<()> {
    let readme = fs::read_to_string(source("../README.md"))?;
    let mut pages = vec![source("../README.md")];
    for path in fs::read_dir(source("../docs"))?.flatten().map(|entry| entry.path()) {
        if path.extension().is_some_and(|extension| extension == "md") {
            let link = format!("(docs/{})", path.file_name().unwrap_or_default().display());
            ensure!(readme.contains(&link), "the README has no link {link}");
            pages.push(path);
        }
    }
    for page in pages {
        for rest in fs::read_to_string(&page)?.split("](").skip(1) {
            let file = rest.split([')', '#']).next().unwrap_or_default();
            let exists = file.is_empty() || file.contains("://") || page.with_file_name(file).exists();
            ensure!(exists, "{} has a link to {file}, which is missing", page.display());
        }
    }
    Ok(())
}
