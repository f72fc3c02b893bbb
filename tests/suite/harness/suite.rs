//! Named tests that pass, fail, or say why they cannot run here.

use std::{env, fmt};

use anyhow::Result;
use libtest_mimic::{Completion, Trial};

use super::{SEARCH_PATH, Scratch};

#[derive(Default)]
pub struct Suite(Vec<Trial>);

impl Suite {
    /// Adds a test, which gets an empty directory to work in.
    pub fn add(&mut self, name: impl Into<String>, test: impl FnOnce(&Scratch) -> Result<()> + Send + 'static) {
        self.0.push(Trial::ignorable_test(name, move || {
            let scratch = Scratch::new()?;
            let Err(error) = test(&scratch) else { return Ok(Completion::Completed) };
            match error.downcast_ref::<CannotRun>() {
                Some(reason) => Ok(Completion::ignored_with(reason)),
                None => Err(format!("{error:#}{}", scratch.keep_if_asked()).into()),
            }
        }));
    }

    pub fn into_trials(self) -> Vec<Trial> {
        self.0
    }
}

#[derive(Debug)]
struct CannotRun(String);

impl fmt::Display for CannotRun {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "needs {}", self.0)
    }
}

impl std::error::Error for CannotRun {}

/// Ends the test as ignored, naming `what` it needs, unless that is `present`.
pub fn require(present: bool, what: &str) -> Result<()> {
    if present { Ok(()) } else { Err(CannotRun(what.into()).into()) }
}

pub fn require_root() -> Result<()> {
    require(nix::unistd::geteuid().is_root(), "root")
}

pub fn require_tool(name: &str) -> Result<()> {
    require(env::split_paths(SEARCH_PATH).any(|folder| folder.join(name).exists()), name)
}
