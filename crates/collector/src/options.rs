//! The options of a recording. One table gives both the flags of `record` and the `INSPECTOR_*` variables.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use inspector_channel::{Channel, MOST_OPTIONS, Settings, traps};
use inspector_format::note::{BranchSource, MemoryModel};
use inspector_format::perf::TraceSetup;

use crate::perf::pebs::Pebs;
use crate::perf::pmu;

const NOWHERE: &str = "/dev/null";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Options {
    /// The default depends on how the recording was started.
    pub output: Option<PathBuf>,
    pub quiet: bool,
    /// `None` leaves the choice to the collector.
    pub branches: Option<BranchSource>,
    pub faults: bool,
    /// The number of slots.
    pub ring: Option<u32>,
    pub settings: Settings,
    /// How Intel PT is to trace, once the options are resolved.
    pub(crate) trace: Option<TraceSetup>,
    /// How the processor is to take samples, if it is.
    pub(crate) pebs: Option<Pebs>,
    denials: Vec<u8>,
    /// The variable and value of each option that holds for children too.
    passed_on: BTreeMap<&'static str, Vec<u8>>,
}

/// One option.
pub struct Definition {
    pub flag: &'static str,
    pub short: Option<char>,
    pub variable: &'static str,
    /// What to call its value. A switch has none, and its flag stands for the value `1`.
    pub value_name: Option<&'static str>,
    pub help: &'static str,
    /// Fails with what was expected instead.
    apply: fn(&mut Options, &[u8]) -> Result<(), &'static str>,
}

pub const DEFINITIONS: &[Definition] = &[
    Definition {
        flag: "output",
        short: Some('o'),
        variable: "INSPECTOR_OUTPUT",
        value_name: Some("FILE"),
        help: "Write the recording to FILE [default: out.cpg]",
        apply: |options, value| parse_path(value).map(|path| options.output = Some(path)),
    },
    Definition {
        flag: "quiet",
        short: Some('q'),
        variable: "INSPECTOR_QUIET",
        value_name: None,
        help: "Print nothing unless the recording fails",
        apply: |options, value| parse_switch(value).map(|on| options.quiet = on),
    },
    Definition {
        flag: "children",
        short: None,
        variable: "INSPECTOR_CHILDREN",
        value_name: None,
        help: "Record child processes too, each in a file of its own",
        apply: |options, value| parse_switch(value).map(|on| options.settings.children = on),
    },
    Definition {
        flag: "memory",
        short: None,
        variable: "INSPECTOR_MEMORY",
        value_name: Some("auto|isolated|shared"),
        help: "How threads see each other's writes: `isolated` gives exact writers, `shared` keeps atomics working, \
               and `auto` starts isolated and switches when it must [default: auto]",
        apply: |options, value| parse_memory(value).map(|model| options.settings.memory = model),
    },
    Definition {
        flag: "exact",
        short: None,
        variable: "INSPECTOR_EXACT",
        value_name: None,
        help: "Trap every page in every node: much slower, with no inexact shortcuts",
        apply: |options, value| parse_switch(value).map(|on| options.settings.exact = on),
    },
    Definition {
        flag: "branches",
        short: None,
        variable: "INSPECTOR_BRANCHES",
        value_name: Some("auto|pt|soft|off"),
        help: "Record the path of each thread: `pt` with the processor's Intel PT, `soft` on any machine but more \
               slowly, and `auto` with Intel PT where it works [default: auto]",
        apply: |options, value| parse_branches(value).map(|source| options.branches = source),
    },
    Definition {
        flag: "accesses",
        short: None,
        variable: "INSPECTOR_ACCESSES",
        value_name: Some("off|writes|all|sample:N"),
        help: "Record which instruction made each write, or each read and write; or, for `races`, the branches and the \
               registers at one access in N. Several may be joined with commas [default: off]",
        apply: |options, value| parse_accesses(value, &mut options.settings),
    },
    Definition {
        flag: "deterministic",
        short: None,
        variable: "INSPECTOR_DETERMINISTIC",
        value_name: None,
        help: "Make the threads take turns, so that the same input gives the same run, races included",
        apply: |options, value| parse_switch(value).map(|on| options.settings.deterministic = on),
    },
    Definition {
        flag: "seed",
        short: None,
        variable: "INSPECTOR_SEED",
        value_name: Some("N"),
        help: "Pick another deterministic schedule, which delays and reorders threads; implies --deterministic [default: 0]",
        apply: |options, value| {
            (options.settings.seed, options.settings.deterministic) =
                (parse_number(value).ok_or("a whole number, from 0")?, true);
            Ok(())
        },
    },
    Definition {
        flag: "patience",
        short: None,
        variable: "INSPECTOR_PATIENCE",
        value_name: Some("SECONDS"),
        help: "With --deterministic: how long one thread may hold up the others before determinism is given up [default: 5]",
        apply: |options, value| parse_patience(value).map(|time| options.settings.patience = time),
    },
    Definition {
        flag: "no-record",
        short: None,
        variable: "INSPECTOR_NO_RECORD",
        value_name: None,
        help: "With --deterministic: write no recording, which is faster",
        apply: |options, value| parse_switch(value).map(|on| options.settings.records = !on),
    },
    Definition {
        flag: "traps",
        short: None,
        variable: traps::VARIABLE,
        value_name: Some("PLUGIN"),
        help: "Call PLUGIN before each access to memory that another thread last wrote: `communication`, `cci-prev` \
               or the path of a shared library",
        apply: |options, value| parse_path(value).map(|_| options.settings.traps = true),
    },
    Definition {
        flag: "faults",
        short: None,
        variable: "INSPECTOR_FAULTS",
        value_name: None,
        help: "Record the instruction and address of each page fault, through perf events; on with Intel PT",
        apply: |options, value| parse_switch(value).map(|on| options.faults = on),
    },
    Definition {
        flag: "ring",
        short: None,
        variable: "INSPECTOR_RING",
        value_name: Some("SLOTS"),
        help: "Keep only the newest SLOTS x 4 MB, in memory until the end; SIGUSR2 or `inspector snapshot` saves them",
        apply: |options, value| parse_slots(value).map(|slots| options.ring = Some(slots)),
    },
    Definition {
        flag: "deny-flow",
        short: None,
        variable: "INSPECTOR_DENY_FLOW",
        value_name: Some("SOURCE[:SINK]"),
        help: "Fail with EPERM each write that may hold data from SOURCE, a file or directory. SINK limits that to one \
               file or directory, or to `sockets`. May be repeated",
        apply: |options, value| crate::denials::add(&mut options.denials, value),
    },
];

/// The names of the options' environment variables.
pub const VARIABLES: &[&str] = &{
    let mut names = [""; DEFINITIONS.len()];
    let mut index = 0;
    while index < names.len() {
        names[index] = DEFINITIONS[index].variable;
        index += 1;
    }
    names
};

const _: () = assert!(DEFINITIONS.len() <= MOST_OPTIONS);

impl Options {
    /// Fails with what was expected instead of `value`.
    pub fn set(&mut self, definition: &Definition, value: &[u8]) -> Result<(), &'static str> {
        (definition.apply)(self, value)?;
        if !matches!(definition.flag, "output" | "quiet") {
            let value = if definition.flag == "deny-flow" { &self.denials } else { value };
            self.passed_on.insert(definition.variable, value.to_vec());
        }
        Ok(())
    }

    /// Whether a recording is wanted. One that is sent to `/dev/null` is not, if determinism is.
    pub fn records(&self) -> bool {
        let is_discarded = self.settings.deterministic && self.output.as_deref() == Some(Path::new(NOWHERE));
        self.settings.records && (!is_discarded || self.needs_events())
    }

    fn needs_events(&self) -> bool {
        let Settings { writes, traps, exact, .. } = self.settings;
        let has_branches = self.branches.is_some_and(|source| source != BranchSource::Off);
        writes || traps || exact || has_branches || self.faults || self.ring.is_some() || !self.denials.is_empty()
    }

    /// Where the recording goes, if it is to go to `default` unless the options say otherwise.
    pub fn output_or(&self, default: &str) -> PathBuf {
        if self.records() { self.output.clone().unwrap_or_else(|| default.into()) } else { NOWHERE.into() }
    }

    fn without_recording(&self) -> Result<Self, String> {
        if !self.settings.deterministic {
            return Err("`--no-record` leaves nothing to do; add `--deterministic`".into());
        }
        if self.needs_events() {
            return Err(
                "`--no-record` cannot go with options that say what to record; leave out one or the other".into()
            );
        }
        let settings = Settings { records: false, ..self.settings };
        let mut options = Self { settings, branches: Some(BranchSource::Off), ..self.clone() };
        options.passed_on.insert("INSPECTOR_NO_RECORD", b"1".to_vec());
        Ok(options)
    }

    /// Settles where branches come from on this machine.
    pub fn resolved(&self) -> Result<Self, String> {
        if !self.records() {
            return self.without_recording();
        }
        // The processor would trace the translated copy of the program.
        let Settings { traps, writes, unfiltered, sample_period, .. } = self.settings;
        let (translates, samples) = (traps || writes || unfiltered, sample_period != 0);
        let probe = || Ok::<_, String>((pmu::probe()?, samples.then(|| Pebs::probe(sample_period)).transpose()?));
        let refuse = |reason: &str| format!("cannot record with `--branches pt`: {reason}; use `--branches soft`");
        let hardware = match self.branches {
            Some(BranchSource::Off) if samples => {
                return Err("`--accesses sample:N` needs the branches; leave out `--branches off`".into());
            }
            Some(BranchSource::Pt) if translates => {
                return Err(refuse("`--traps`, and `--accesses` other than samples, need the software tracer"));
            }
            Some(BranchSource::Pt) => Some(probe().map_err(|reason| refuse(&reason))?),
            None if !translates => probe().ok(),
            _ => None,
        };
        let (trace, pebs) = hardware.unzip();
        let branches = trace.map(|_| BranchSource::Pt).or(self.branches).or(samples.then_some(BranchSource::Soft));
        Self { trace, pebs: pebs.flatten(), branches, ..self.clone() }.with_plugin_located()
    }

    fn with_plugin_located(mut self) -> Result<Self, String> {
        if let Some(plugin) = self.passed_on.get_mut(traps::VARIABLE) {
            if std::mem::replace(&mut self.settings.memory, MemoryModel::Shared) == MemoryModel::Isolated {
                return Err("`--traps` needs threads to share memory; leave out `--memory isolated`".into());
            }
            *plugin = crate::traps::locate(plugin)?;
        }
        Ok(self)
    }

    /// Tells the runtime.
    pub fn publish(&self, channel: &Channel) {
        channel.set_settings(Settings { branches: self.branches.unwrap_or(BranchSource::Off), ..self.settings });
        for (entry, (variable, value)) in channel.options.iter().zip(&self.passed_on) {
            entry.set(&[variable.as_bytes(), b"=", value].concat());
        }
    }

    /// Reads `NAME=value` entries. An empty value counts as unset.
    pub fn from_environment(environment: &[impl AsRef<[u8]>]) -> Result<Self, String> {
        let mut options = Self::default();
        for definition @ Definition { variable, .. } in DEFINITIONS {
            let value = environment.iter().find_map(|entry| value_of(entry.as_ref(), variable));
            if let Some(value) = value.filter(|value| !value.is_empty()) {
                options
                    .set(definition, value)
                    .map_err(|expected| format!("{variable} is \"{}\"; set it to {expected}", value.escape_ascii()))?;
            }
        }
        Ok(options)
    }
}

/// The value in an environment entry, if the entry is for `name`.
pub(crate) fn value_of<'a>(entry: &'a [u8], name: &str) -> Option<&'a [u8]> {
    entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

fn parse_path(value: &[u8]) -> Result<PathBuf, &'static str> {
    match value {
        b"" | b"-" => Err("the name of a file"),
        _ => Ok(OsStr::from_bytes(value).into()),
    }
}

fn parse_switch(value: &[u8]) -> Result<bool, &'static str> {
    match value.to_ascii_lowercase().as_slice() {
        b"1" | b"true" | b"yes" | b"on" => Ok(true),
        b"0" | b"false" | b"no" | b"off" => Ok(false),
        _ => Err("1 or 0"),
    }
}

fn parse_number<T: FromStr>(value: &[u8]) -> Option<T> {
    str::from_utf8(value).ok()?.trim().parse().ok()
}

/// Gives milliseconds.
fn parse_patience(value: &[u8]) -> Result<u32, &'static str> {
    let seconds = parse_number::<f64>(value).filter(|seconds| (0.01..=1e6).contains(seconds));
    seconds.map(|seconds| (seconds * 1000.0) as u32).ok_or("a number of seconds, from 0.01 to 1000000")
}

fn parse_slots(value: &[u8]) -> Result<u32, &'static str> {
    parse_number(value)
        .filter(|slots| (1..=1_000_000).contains(slots))
        .ok_or("a number of 4 MB slots, from 1 to 1000000")
}

fn parse_memory(value: &[u8]) -> Result<MemoryModel, &'static str> {
    match value {
        b"auto" => Ok(MemoryModel::Auto),
        b"isolated" => Ok(MemoryModel::Isolated),
        b"shared" => Ok(MemoryModel::Shared),
        _ => Err("auto, isolated or shared"),
    }
}

fn parse_branches(value: &[u8]) -> Result<Option<BranchSource>, &'static str> {
    match value {
        b"auto" => Ok(None),
        b"pt" => Ok(Some(BranchSource::Pt)),
        b"soft" => Ok(Some(BranchSource::Soft)),
        b"off" => Ok(Some(BranchSource::Off)),
        _ => Err("auto, pt, soft or off"),
    }
}

fn parse_accesses(value: &[u8], settings: &mut Settings) -> Result<(), &'static str> {
    const EXPECTED: &str = "off, writes, all, unfiltered or sample:N with N from 1 to 1000000000";
    (settings.writes, settings.reads, settings.unfiltered, settings.sample_period) = (false, false, false, 0);
    for part in value.split(|&byte| byte == b',') {
        match part.trim_ascii() {
            b"off" => {}
            b"writes" => settings.writes = true,
            b"all" => (settings.writes, settings.reads) = (true, true),
            b"unfiltered" => settings.unfiltered = true,
            other => {
                let period =
                    other.strip_prefix(b"sample:").and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
                settings.sample_period =
                    period.filter(|period| (1..=1_000_000_000).contains(period)).ok_or(EXPECTED)?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_set_their_options() {
        let environment: [&[u8]; 5] = [
            b"INSPECTOR_OUTPUT_OTHER=no",
            b"INSPECTOR_OUTPUT=a=\xff.cpg",
            b"INSPECTOR_MEMORY=shared",
            b"INSPECTOR_EXACT=Yes",
            b"INSPECTOR_CHILDREN=",
        ];
        let options = Options::from_environment(&environment).unwrap();
        assert_eq!(options.output.unwrap().as_os_str().as_bytes(), b"a=\xff.cpg");
        assert_eq!(options.settings, Settings { memory: MemoryModel::Shared, exact: true, ..Settings::default() });
    }

    #[test]
    fn samples_join_other_accesses_and_need_branches() {
        let read = |value: &str, branches: &str| {
            let variables = [format!("INSPECTOR_ACCESSES={value}"), format!("INSPECTOR_BRANCHES={branches}")];
            Options::from_environment(&variables)?.resolved()
        };
        let Options { settings, branches, .. } = read("writes, sample:250", "auto").unwrap();
        assert_eq!((settings.writes, settings.sample_period, branches), (true, 250, Some(BranchSource::Soft)));
        assert!(read("sample:250", "off").unwrap_err().contains("leave out `--branches off`"));
        for bad in ["sample", "sample:", "sample:0", "sample:-1", "sample:1e3", "sample:1000000001"] {
            assert!(read(bad, "auto").unwrap_err().contains("sample:N with N from 1"), "{bad}");
        }
    }

    #[test]
    fn a_bad_value_names_the_variable_and_the_choices() {
        let error = Options::from_environment(&["INSPECTOR_MEMORY=fast"]).unwrap_err();
        assert_eq!(error, "INSPECTOR_MEMORY is \"fast\"; set it to auto, isolated or shared");
    }
}
