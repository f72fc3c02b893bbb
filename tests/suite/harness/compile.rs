//! Builds C, C++ and Rust programs, once for each change of their sources.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Directives, require_tool, source};

const C_FLAGS: [&str; 8] =
    // Without built-ins, the compiler keeps every allocation and copy that a test makes.
    ["-O1", "-g", "-fno-builtin", "-pthread", "-D_GNU_SOURCE", "-Wall", "-Wextra", "-Werror"];

pub struct Program {
    pub path: PathBuf,
    plugins: Vec<PathBuf>,
}

impl Program {
    /// Builds the source at a path relative to the `tests` folder.
    pub fn build(relative: &str) -> Result<Self> {
        let file = source(relative).canonicalize().with_context(|| format!("no {relative}"))?;
        let name = Path::new(relative.trim_start_matches("../")).with_extension("");
        Self::build_to(&file, cache().join(name), &[])
    }

    pub fn build_to(file: &Path, path: PathBuf, extra_flags: &[&str]) -> Result<Self> {
        let directives = Directives::read(file)?;
        let companions = |names: &[String]| -> Result<Vec<PathBuf>> {
            let build = |name: &String| {
                let library = path.with_added_extension(Path::new(name).with_extension("so"));
                compile(&file.with_file_name("lib").join(name), &library, &["-shared".into(), "-fPIC".into()])?;
                Ok(library)
            };
            names.iter().map(build).collect()
        };
        let plugins = companions(&directives.plugins)?;
        let mut flags: Vec<OsString> = companions(&directives.libraries)?.into_iter().map(Into::into).collect();
        flags.extend(directives.flags.iter().map(Into::into).chain(extra_flags.iter().map(Into::into)));
        compile(file, &path, &flags)?;
        Ok(Self { path, plugins })
    }

    /// The command line that runs it with these further arguments.
    pub fn command(&self, arguments: &[&str]) -> Vec<OsString> {
        let paths = [&self.path].into_iter().chain(&self.plugins);
        paths.map(Into::into).chain(arguments.iter().map(Into::into)).collect()
    }
}

fn cache() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("inspector-tests")
}

fn compile(file: &Path, output: &Path, flags: &[OsString]) -> Result<()> {
    fs::create_dir_all(output.parent().context("no folder")?)?;
    let lock = File::create(output.with_added_extension("lock"))?;
    lock.lock()?;
    let result = if is_fresh(file, output)? { Ok(()) } else { run_compiler(file, output, flags) };
    // Closing is not enough while a parallel test's fork holds a copy of the descriptor.
    lock.unlock()?;
    result
}

fn run_compiler(file: &Path, output: &Path, flags: &[OsString]) -> Result<()> {
    let c_family = |compiler, standard| -> Result<Command> {
        require_tool(compiler)?;
        let mut command = Command::new(compiler);
        command.arg(standard).args(C_FLAGS).arg("-I").arg(source("programs")).arg("-I").arg(source("subjects"));
        Ok(command)
    };
    let mut command = match file.extension().and_then(|extension| extension.to_str()) {
        Some("rs") => {
            let mut command = Command::new("rustc");
            command.args(["--edition=2024", "-Copt-level=1", "-Dwarnings"]);
            command
        }
        Some("cpp") => c_family("g++", "-std=c++20")?,
        _ => c_family("gcc", "-std=gnu2x")?,
    };
    let result = command.arg(file).arg("-o").arg(output).args(flags).output()?;
    ensure!(result.status.success(), "{command:?} failed:\n{}", String::from_utf8_lossy(&result.stderr));
    Ok(())
}

/// Whether `output` is newer than the source, the headers that it may include, and the flags in this file.
fn is_fresh(file: &Path, output: &Path) -> Result<bool> {
    let Ok(built) = output.metadata().and_then(|metadata| metadata.modified()) else { return Ok(false) };
    let mut inputs = vec![file.to_owned(), source("suite/harness/compile.rs")];
    for folder in [&source("programs"), file.parent().context("no folder")?] {
        let paths = fs::read_dir(folder)?.flatten().map(|entry| entry.path());
        inputs.extend(paths.filter(|path| path.extension().is_some_and(|extension| extension == "h")));
    }
    Ok(inputs.iter().all(|input| input.metadata().and_then(|data| data.modified()).is_ok_and(|time| time < built)))
}
