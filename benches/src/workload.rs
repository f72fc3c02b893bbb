//! The workloads, and how to build them.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{Setup, inputs};

/// Fewer than a native second's worth, which would make a recording of gigabytes.
pub const LOCK_ROUNDS: u64 = 5_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    /// In the shape of the Phoenix and PARSEC programs that the Inspector paper measures.
    Twelve,
    Debian,
    /// An interpreter and a server.
    Runtime,
    Micro,
}

pub struct Workload {
    pub name: &'static str,
    pub group: Group,
    /// Split at spaces. `./name` is built from `workloads/name.c`, and words in braces are filled in.
    line: &'static str,
}

const fn workload(group: Group, name: &'static str, line: &'static str) -> Workload {
    Workload { name, group, line }
}

pub const WORKLOADS: [Workload; 25] = {
    use Group::*;
    [
        workload(Twelve, "histogram", "./histogram {threads} noise.bin"),
        workload(Twelve, "linear_regression", "./linear_regression {threads} noise.bin"),
        workload(Twelve, "string_match", "./string_match {threads} large.txt"),
        workload(Twelve, "matrix_multiply", "./matrix_multiply {threads}"),
        workload(Twelve, "kmeans", "./kmeans {threads}"),
        workload(Twelve, "pca", "./pca {threads}"),
        workload(Twelve, "word_count", "./word_count {threads} large.txt"),
        workload(Twelve, "reverse_index", "./reverse_index {threads} large.txt"),
        workload(Twelve, "option_pricing", "./option_pricing {threads}"),
        workload(Twelve, "swaptions", "./swaptions {threads}"),
        workload(Twelve, "annealing", "./annealing {threads}"),
        workload(Twelve, "clustering", "./clustering {threads}"),
        workload(Debian, "pigz", "pigz -p{threads} -n -c medium.txt"),
        workload(Debian, "xz", "xz -T{threads} -0 -c medium.txt"),
        workload(Debian, "zstd", "zstd -T{threads} -5 -c large.txt"),
        workload(Debian, "pbzip2", "pbzip2 -p{threads} -c medium.txt"),
        workload(Debian, "sort", "sort --parallel={threads} -S1G large.txt"),
        workload(Runtime, "python3", "python3 {sources}/word_queue.py {threads} medium.txt"),
        workload(Runtime, "memcached", "memcached -l 127.0.0.1 -U 0 -u root -t {threads} -p {port}"),
        workload(Micro, "lock_uncontended", "./lock_loop 1 {locks}"),
        workload(Micro, "lock_contended", "./lock_loop {threads} {locks}"),
        workload(Micro, "lock_long", "./lock_loop 1 {locks}0"),
        workload(Micro, "malloc_loop", "./malloc_loop {threads}"),
        workload(Micro, "false_sharing", "./false_sharing {threads}"),
        workload(Micro, "start_up", "./start_up"),
    ]
};

impl Workload {
    pub fn answers_to(&self, name: &str) -> bool {
        let group = match self.group {
            Group::Twelve => "twelve",
            Group::Debian => "debian",
            Group::Runtime => "runtime",
            Group::Micro => "micro",
        };
        name == self.name || name == group
    }

    pub fn is_server(&self) -> bool {
        self.line.contains("{port}")
    }

    /// The name of its C source, if it is not an installed program.
    pub fn program(&self) -> Option<&str> {
        self.line.split(' ').next()?.strip_prefix("./")
    }

    pub fn prepare(&self, setup: &Setup, with_sanitizer: bool) -> Result<()> {
        if let Some(program) = self.program() {
            compile(setup, program, false)?;
            if with_sanitizer {
                compile(setup, program, true)?;
            }
        }
        self.line.split(' ').try_for_each(|word| inputs::create_if_known(&setup.folder, word))
    }

    pub fn words(&self, setup: &Setup, port: u16) -> Vec<String> {
        let fill = |word: &str| {
            word.replace("{threads}", &setup.threads.to_string())
                .replace("{locks}", &LOCK_ROUNDS.to_string())
                .replace("{port}", &port.to_string())
                .replace("{sources}", &sources().to_string_lossy())
        };
        self.line.split(' ').map(fill).collect()
    }
}

fn sources() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("workloads")
}

/// Builds `program`, or `program.tsan`.
pub fn compile(setup: &Setup, program: &str, with_sanitizer: bool) -> Result<()> {
    let mut command = Command::new("gcc");
    command.args(["-std=gnu2x", "-O2", "-g", "-pthread", "-Wall", "-Wextra", "-Werror"]);
    command.args(with_sanitizer.then_some("-fsanitize=thread"));
    let output = setup.folder.join(program).with_extension(if with_sanitizer { "tsan" } else { "" });
    command.arg(sources().join(program).with_extension("c")).arg("-lm").arg("-o").arg(output);
    ensure!(command.status().context("cannot run gcc")?.success(), "cannot build {program}");
    Ok(())
}
