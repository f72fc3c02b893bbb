//! `inspector gdb`: gdb on the recorded program, with a `why` command that calls `inspector why`.

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::binaries::Binaries;
use crate::reading::Input;

const SCRIPT: &str = include_str!("gdb_why.py");
/// The script comes through the environment, so that there is no file to find or to remove.
const LOAD: &str = "python import os; exec(os.environ.pop('INSPECTOR_GDB_SCRIPT'), {})";

const EXAMPLES: &str = "Examples:
  inspector gdb out.cpg core
  inspector gdb out.cpg core -- -batch -ex 'why job->length'";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,
    /// The core dump of the recorded run; without it, `why` knows only global and static variables
    core: Option<PathBuf>,
    #[command(flatten)]
    binaries: Binaries,
    /// Further arguments for gdb
    #[arg(last = true, value_name = "GDB ARGUMENTS")]
    rest: Vec<OsString>,
}

fn option(name: &str, path: &Path) -> Result<OsString, String> {
    let path = std::path::absolute(path).map_err(|error| format!("{}: {error}", path.display()))?;
    Ok([name.as_ref(), path.as_os_str()].into_iter().collect())
}

/// Returns only if gdb does not start.
pub fn run(arguments: &Arguments) -> Result<(), String> {
    let Arguments { input, core, binaries, rest } = arguments;
    let (_, graph) = input.read()?;
    let module = graph.symbols.modules.first().ok_or_else(|| input.blame("no program was recorded"))?;
    let (program, build) = binaries.find(module)?;
    if let Some(core) = core {
        core.metadata().map_err(|error| format!("{}: {error}", core.display()))?;
    }
    let this = std::env::current_exe().map_err(|error| format!("cannot find this program's own file: {error}"))?;
    let mut why =
        vec![this.into(), "why".into(), option("", &input.path)?, format!("--image={}", graph.image + 1).into()];
    for path in &binaries.paths {
        why.push(option("--binary=", path)?);
    }
    // In hexadecimal, since a path may hold any separator.
    let hex = |word: &OsStr| word.as_encoded_bytes().iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let error = Command::new("gdb")
        .env("INSPECTOR_GDB_SCRIPT", SCRIPT)
        .env("INSPECTOR_GDB_WHY", why.iter().map(|word| hex(word)).collect::<Vec<_>>().join(" "))
        .env("INSPECTOR_GDB_PROGRAM", format!("{} {} {}", module.base, module.size, build.link_base))
        .args(["-quiet", "-iex", LOAD])
        .arg(option("--se=", &program)?)
        .args(core.as_deref().map(|core| option("--core=", core)).transpose()?)
        .args(rest)
        .exec();
    Err(match error.kind() {
        ErrorKind::NotFound => "gdb is not in PATH; install it, with its Python support".into(),
        _ => format!("cannot start gdb: {error}"),
    })
}
