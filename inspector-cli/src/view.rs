//! `inspector view`: the graph as a web page, opened in a browser.

use std::env;
use std::ffi::OsString;
use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use inspector_analysis::target::Resolver;
use inspector_export::selection::Selection;
use inspector_format::container::Recording;
use inspector_format::symbols::Module;
use inspector_graph::DataFlow;
use inspector_viewer::{Contents, Page};

use crate::binaries::{Binaries, frames_by_path};
use crate::filters::Filters;
use crate::messages::tell;
use crate::reading::{self, Input};

const EXAMPLES: &str = "Examples:
  inspector view out.cpg
  BROWSER=firefox inspector view out.cpg --threads 1,2 -o two.html";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// Write the page here [default: FILE.html]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Copy no lines of source code into the page
    #[arg(long)]
    no_source: bool,
    #[command(flatten)]
    filters: Filters,
}

pub fn page(recording: &Recording, selection: &Selection<'_>, data: &DataFlow, with_source: bool) -> Page {
    let debug_files = |module: &Module| Binaries::default().debug_files(module);
    let resolver = &Resolver { graph: selection.graph, debug_files: &debug_files };
    let contents = Contents { recording, selection, data, resolver, lookup: &mut frames_by_path(), with_source };
    Page::new(contents, &mut reading::progress("Making the page"))
}

pub fn run(Arguments { input, output, no_source, filters }: &Arguments) -> Result<(), String> {
    output.iter().try_for_each(|output| input.protect_from(output))?;
    let (recording, graph, data) = filters.read(input)?;
    let selection = filters.select(input, &graph)?;
    let page = page(&recording, &selection, &data, !no_source);

    let path = output.clone().unwrap_or_else(|| input.path.with_added_extension("html"));
    let save = || {
        let mut file = BufWriter::new(create(&path)?);
        page.write(&mut file)?;
        file.flush()?;
        std::path::absolute(&path)
    };
    let path =
        save().map_err(|error| format!("{}: cannot write: {error}; name another place with -o", path.display()))?;
    tell(&format!("wrote {}", path.display()));
    match browser() {
        Some(browser) => open(&browser, &path),
        None => {
            tell("there is no display and BROWSER is not set; copy the page to any machine and open it there");
            Ok(())
        }
    }
}

/// As private as a recording, since it shows the same and source code too.
fn create(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}

fn browser() -> Option<OsString> {
    let setting = |name| env::var_os(name).filter(|value| !value.is_empty());
    setting("BROWSER").or_else(|| setting("DISPLAY").or(setting("WAYLAND_DISPLAY")).map(|_| "xdg-open".into()))
}

/// `browsers` is a list of commands, parted by colons, of which the first that exists is used. `%s` stands for the page.
fn open(browsers: &OsString, page: &Path) -> Result<(), String> {
    let browsers = browsers.to_string_lossy();
    for browser in browsers.split(':') {
        let mut words: Vec<OsString> = match Path::new(browser).is_file() {
            true => vec![browser.into()],
            false => browser.split_whitespace().map(Into::into).collect(),
        };
        match words.iter().position(|word| word == "%s") {
            _ if words.is_empty() => continue,
            Some(slot) => words[slot] = page.into(),
            None => words.push(page.into()),
        }
        match Command::new(&words[0]).args(&words[1..]).stdin(Stdio::null()).status() {
            Ok(status) if status.success() => return Ok(()),
            Ok(status) => return Err(format!("{browser} ended with {status}; open the page yourself, or set BROWSER")),
            Err(_) => {}
        }
    }
    Err(format!("cannot start {browsers}; open the page yourself, or set BROWSER"))
}
