//! The options of a recording. One table gives both the flags of `record` and the `INSPECTOR_*` variables.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use inspector_channel::Settings;
use inspector_format::note::MemoryModel;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Options {
    /// The default depends on how the recording was started.
    pub output: Option<PathBuf>,
    pub quiet: bool,
    pub settings: Settings,
}

impl Default for Options {
    fn default() -> Self {
        let settings = Settings { memory: MemoryModel::Auto, exact: false, children: false };
        Self { output: None, quiet: false, settings }
    }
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
    pub apply: fn(&mut Options, &[u8]) -> Result<(), &'static str>,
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

impl Options {
    /// Reads `NAME=value` entries. An empty value counts as unset.
    pub fn from_environment(environment: &[impl AsRef<[u8]>]) -> Result<Self, String> {
        let mut options = Self::default();
        for Definition { variable, apply, .. } in DEFINITIONS {
            let value = environment.iter().find_map(|entry| value_of(entry.as_ref(), variable));
            if let Some(value) = value.filter(|value| !value.is_empty()) {
                apply(&mut options, value)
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

fn parse_memory(value: &[u8]) -> Result<MemoryModel, &'static str> {
    match value {
        b"auto" => Ok(MemoryModel::Auto),
        b"isolated" => Ok(MemoryModel::Isolated),
        b"shared" => Ok(MemoryModel::Shared),
        _ => Err("auto, isolated or shared"),
    }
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
        assert_eq!(options.settings, Settings { memory: MemoryModel::Shared, exact: true, children: false });
    }

    #[test]
    fn a_bad_value_names_the_variable_and_the_choices() {
        let error = Options::from_environment(&["INSPECTOR_MEMORY=fast"]).unwrap_err();
        assert_eq!(error, "INSPECTOR_MEMORY is \"fast\"; set it to auto, isolated or shared");
    }
}
