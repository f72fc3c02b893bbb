//! Builds `libinspector.so`, so that the `inspector` binary can carry it.
//!
//! Stable Cargo cannot depend on a cdylib as a file, so this runs Cargo again. A packager who has built the library
//! already names it in `INSPECTOR_PREBUILT_LIBRARY`.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs, io};

const PREBUILT: &str = "INSPECTOR_PREBUILT_LIBRARY";
const LIBRARY: &str = "libinspector.so";

fn main() -> ExitCode {
    match provide_library() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("{message}");
            ExitCode::FAILURE
        }
    }
}

fn cargo_variable(name: &str) -> Result<PathBuf, String> {
    env::var_os(name).map(PathBuf::from).ok_or_else(|| format!("{name} is unset; build with Cargo"))
}

fn provide_library() -> Result<(), String> {
    let workspace = cargo_variable("CARGO_MANIFEST_DIR")?.join("..");
    let out = cargo_variable("OUT_DIR")?;
    println!("cargo::rerun-if-env-changed={PREBUILT}");
    let (library, inputs) = match env::var_os(PREBUILT).filter(|path| !path.is_empty()) {
        Some(path) => (workspace.join(&path), vec![path]),
        None => {
            let inputs = ["crates", "include", "plugins", "inspector-preload", "Cargo.toml", "Cargo.lock"];
            (build_library(&workspace, &out)?, inputs.map(Into::into).to_vec())
        }
    };
    for input in inputs {
        println!("cargo::rerun-if-changed={}", workspace.join(input).display());
    }
    fs::read(&library)
        .and_then(|bytes| fs::write(out.join(LIBRARY), bytes))
        .map_err(|error| format!("cannot copy {}: {error}; {PREBUILT} must name a built {LIBRARY}", library.display()))
}

fn build_library(workspace: &Path, out: &Path) -> Result<PathBuf, String> {
    // The outer Cargo has locked its own directories. One beside them serves every profile, and clippy too.
    let is_target_root =
        |directory: &&Path| directory.join(".rustc_info.json").exists() || directory.join("CACHEDIR.TAG").exists();
    const DEEPEST_OUT_DIR: usize = 6;
    let target_directory = out.ancestors().take(DEEPEST_OUT_DIR).find(is_target_root).unwrap_or(out).join("embedded");
    let target = cargo_variable("TARGET")?;
    let status = Command::new(cargo_variable("CARGO")?)
        .args(["build", "--release", "--locked", "--package", "inspector-preload", "--target"])
        .arg(&target)
        .current_dir(workspace)
        .env("CARGO_TARGET_DIR", &target_directory)
        .env("CARGO_BUILD_BUILD_DIR", &target_directory)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CLIPPY_ARGS")
        // Cargo reads this script's output as instructions.
        .stdout(io::stderr())
        .status()
        .map_err(|error| format!("cannot run Cargo: {error}"))?;
    if !status.success() {
        return Err(format!(
            "building {LIBRARY} failed, as shown above; to skip that build, name a file in {PREBUILT}"
        ));
    }
    Ok(target_directory.join(target).join("release").join(LIBRARY))
}
