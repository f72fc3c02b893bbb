//! Declares each option once: its flag, its variable, its help and what it sets.

use inspector_channel::{MOST_OPTIONS, traps};

use super::values::{
    parse_accesses, parse_branches, parse_memory, parse_number, parse_path, parse_patience, parse_slots, parse_switch,
};
use super::{Options, denials};

/// One option.
pub struct Definition {
    pub flag: &'static str,
    pub short: Option<char>,
    pub variable: &'static str,
    /// What to call its value. A switch has none, and its flag stands for the value `1`.
    pub value_name: Option<&'static str>,
    pub help: &'static str,
    /// Fails with what was expected instead.
    pub(super) apply: fn(&mut Options, &[u8]) -> Result<(), &'static str>,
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
        apply: |options, value| denials::add(&mut options.denials, value),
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
