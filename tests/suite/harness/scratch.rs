//! The directory that one test works in.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::setting;

/// Holds `work`, where programs start, `tmp`, their `TMPDIR`, and what they print.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Result<Self> {
        let root =
            tempfile::Builder::new().prefix("inspector-test-").tempdir_in(std::env::temp_dir().canonicalize()?)?;
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755))?;
        for folder in ["work", "tmp"] {
            fs::create_dir(root.path().join(folder))?;
        }
        Ok(Self(root))
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    /// A path in the directory where programs start.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join("work").join(name)
    }

    pub fn temporary(&self) -> PathBuf {
        self.root().join("tmp")
    }

    /// Writes a file that any user can read.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.path(name);
        fs::create_dir_all(path.parent().context("no folder")?)?;
        fs::write(&path, contents)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o644))?;
        Ok(path)
    }

    /// Copies a program to where any user can run it.
    pub fn install(&self, program: &Path, name: impl AsRef<OsStr>) -> Result<PathBuf> {
        let copy = self.path(name.as_ref());
        // Another process writes it: a descriptor of ours could leak into a parallel test's fork and cause ETXTBSY.
        let status = Command::new("install").arg("-D").arg(program).arg(&copy).status()?;
        ensure!(status.success(), "cannot copy {}", program.display());
        Ok(copy)
    }

    /// The names in the working directory that satisfy `wanted`.
    pub fn names(&self, wanted: impl Fn(&str) -> bool) -> Result<Vec<String>> {
        let names = fs::read_dir(self.path(""))?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        Ok(names.filter(|name| wanted(name)).collect())
    }

    /// Returns a line to add to a failure's message.
    pub(super) fn keep_if_asked(self) -> String {
        match setting("KEEP") {
            Some(1..) => format!("\nits files are in {}", self.0.keep().display()),
            _ => String::new(),
        }
    }
}
