//! The ways to run a workload.

use clap::ValueEnum;

use crate::Setup;

pub const RECORDING: &str = "out.cpg";

/// Finding a race is no failure.
const RECORD_AND_CHECK: &str = r#"file=$1; shift; "$0" record --quiet --accesses all -- "$@" || exit
"$0" races "$file" -o races.txt || [ $? = 66 ]"#;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Tool {
    Native,
    /// With default options
    Inspector,
    /// With --memory shared
    Shared,
    /// With --exact
    Exact,
    /// With --branches soft
    Soft,
    /// With --accesses sample:10000
    Sample,
    /// With --accesses writes
    Writes,
    /// With --accesses all, and then `inspector races`
    Races,
    /// With --deterministic
    Deterministic,
    /// With --deterministic --no-record
    Unrecorded,
    /// valgrind --tool=none
    Valgrind,
    /// Only for the workloads that are built from source
    Tsan,
    Helgrind,
}

impl Tool {
    pub fn title(self) -> &'static str {
        match self {
            Self::Native => "Native",
            Self::Inspector => "Inspector",
            Self::Shared => "--memory shared",
            Self::Exact => "--exact",
            Self::Soft => "--branches soft",
            Self::Sample => "--accesses sample:10000",
            Self::Writes => "--accesses writes",
            Self::Races => "--accesses all and races",
            Self::Deterministic => "--deterministic",
            Self::Unrecorded => "--deterministic --no-record",
            Self::Valgrind => "Valgrind, no tool",
            Self::Tsan => "ThreadSanitizer",
            Self::Helgrind => "Helgrind",
        }
    }

    pub fn records(self) -> bool {
        !matches!(self, Self::Native | Self::Unrecorded) && !self.is_another_projects()
    }

    pub fn is_another_projects(self) -> bool {
        matches!(self, Self::Valgrind | Self::Tsan | Self::Helgrind)
    }

    /// The command line that runs `words` under this tool.
    pub fn wrap(self, setup: &Setup, mut words: Vec<String>) -> Vec<String> {
        let inspector = setup.inspector.to_string_lossy();
        let record = |options: &[&'static str]| [&[&*inspector, "record", "--quiet"], options, &["--"]].concat();
        let prefix = match self {
            Self::Native => vec![],
            Self::Inspector => record(&[]),
            Self::Shared => record(&["--memory", "shared"]),
            Self::Exact => record(&["--exact"]),
            Self::Soft => record(&["--branches", "soft"]),
            Self::Sample => record(&["--accesses", "sample:10000"]),
            Self::Writes => record(&["--accesses", "writes"]),
            Self::Races => vec!["sh", "-c", RECORD_AND_CHECK, &inspector, RECORDING],
            Self::Deterministic => record(&["--deterministic"]),
            Self::Unrecorded => record(&["--deterministic", "--no-record"]),
            Self::Valgrind => vec!["valgrind", "--tool=none", "--quiet"],
            Self::Tsan => {
                words[0] += ".tsan";
                // Its fixed memory layout clashes with the wide address randomisation of newer kernels.
                vec!["setarch", "--addr-no-randomize"]
            }
            Self::Helgrind => vec!["valgrind", "--tool=helgrind", "--quiet"],
        };
        prefix.into_iter().map(String::from).chain(words).collect()
    }
}
