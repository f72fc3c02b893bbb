//! The options of a recording. One table gives both the flags of `record` and the `INSPECTOR_*` variables.

mod denials;
mod table;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use inspector_channel::{Channel, Settings, traps};
use inspector_format::note::{BranchSource, MemoryModel};
use inspector_format::perf::TraceSetup;

pub use self::table::{DEFINITIONS, Definition, VARIABLES};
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
        let Settings { writes, unfiltered, sample_period, traps, exact, .. } = self.settings;
        let has_accesses = writes || unfiltered || sample_period != 0;
        let has_branches = self.branches.is_some_and(|source| source != BranchSource::Off);
        has_accesses || traps || exact || has_branches || self.faults || self.ring.is_some() || !self.denials.is_empty()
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
    pub(crate) fn resolved(&self) -> Result<Self, String> {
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
    pub(crate) fn publish(&self, channel: &Channel) {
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

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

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
    fn no_kind_of_access_goes_with_no_record() {
        for accesses in ["writes", "all", "unfiltered", "sample:100"] {
            let variables = ["INSPECTOR_SEED=1", "INSPECTOR_NO_RECORD=1", &format!("INSPECTOR_ACCESSES={accesses}")];
            let error = Options::from_environment(&variables).unwrap().resolved().unwrap_err();
            assert!(error.contains("`--no-record` cannot go with"), "{accesses}");
        }
    }

    #[test]
    fn a_bad_value_names_the_variable_and_the_choices() {
        let error = Options::from_environment(&["INSPECTOR_MEMORY=fast"]).unwrap_err();
        assert_eq!(error, "INSPECTOR_MEMORY is \"fast\"; set it to auto, isolated or shared");
    }
}
