//! `inspector unpack`: writes out what belongs beside the binary. Packages are made with it.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use crate::binaries::LIBRARY;
use crate::reading::about;

const CARRIED: [(&str, &[u8]); 2] = [
    ("lib/libinspector.so", LIBRARY),
    ("include/inspector_traps.h", include_bytes!("../../include/inspector_traps.h")),
];

const COMPLETIONS: [(&str, Shell); 3] = [
    ("share/bash-completion/completions/inspector", Shell::Bash),
    ("share/fish/vendor_completions.d/inspector.fish", Shell::Fish),
    ("share/zsh/site-functions/_inspector", Shell::Zsh),
];

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  inspector unpack ~/.local
  LD_PRELOAD=~/.local/lib/libinspector.so ./app")]
pub struct Arguments {
    /// The folder under which to write, in lib, include and share
    prefix: PathBuf,
}

/// `command` is the whole command line's definition.
pub fn run(Arguments { prefix }: &Arguments, command: Command) -> Result<(), String> {
    let write = |name: &str, contents: &[u8]| {
        let path = prefix.join(name);
        replace(&path, contents).map_err(|error| about(&path, format_args!("cannot write: {error}")))
    };
    CARRIED.into_iter().try_for_each(|(name, contents)| write(name, contents))?;
    for (name, shell) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command.clone(), command.get_name(), &mut script);
        write(name, &script)?;
    }
    let mut command = command.disable_help_subcommand(true);
    command.build();
    for page in command.get_subcommands().chain([&command]) {
        let name = page.get_display_name().unwrap_or(page.get_name());
        write(&format!("share/man/man1/{name}.1"), &manual_page(page).map_err(|error| error.to_string())?)?;
    }
    Ok(())
}

/// The closing text of `--help` holds the examples, whose lines must not be run together.
fn manual_page(command: &Command) -> io::Result<Vec<u8>> {
    let man = Man::new(command.clone()).source(concat!("inspector ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    page.extend(b".SH EXAMPLES\n");
    for line in command.get_after_help().map(ToString::to_string).unwrap_or_default().lines() {
        let text = line.replace('\\', r"\e").replace('-', r"\-").replace('\'', r"\(aq");
        match line {
            "Example:" | "Examples:" => {}
            "" => page.extend(b".PP\n"),
            _ if line.starts_with(' ') => page.extend(format!(".EX\n{text}\n.EE\n").bytes()),
            _ => page.extend(format!("\\&{text}\n").bytes()),
        }
    }
    Ok(page)
}

/// Makes a new file, since to overwrite the library would crash the programs that have it loaded.
fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => fs::write(path, contents),
    }
}
