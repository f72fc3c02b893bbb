//! `inspector record`: runs a program and records it.

mod summary;

use std::convert::Infallible;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use std::time::SystemTime;

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches, value_parser};
use inspector_collector::options::{DEFINITIONS, Definition, Options};
use inspector_collector::record::{self, Refusal, Request};

use crate::binaries::LIBRARY;
use crate::inherited;
use crate::messages::tell;

const DEFAULT_OUTPUT: &str = "out.cpg";

#[derive(Args)]
#[command(after_help = "\
Example:
  inspector record -o pigz.cpg -- pigz -p2 -k big.txt

It ends as the program ends. Its own failures exit 125, 126 if the program cannot be run, and 127 if it is not found.")]
pub struct Arguments {
    #[command(flatten)]
    flags: Flags,
    /// The program to record, and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

/// The options that were given as flags, each with its value.
struct Flags(Vec<(&'static Definition, OsString)>);

impl Args for Flags {
    fn augment_args(command: Command) -> Command {
        command.args(DEFINITIONS.iter().map(|&Definition { flag, short, variable, value_name, help, .. }| {
            let argument = Arg::new(flag).long(flag).short(short).help(format!("{help} [env: {variable}]"));
            let argument = argument.value_parser(value_parser!(OsString)).action(ArgAction::Append);
            match value_name {
                Some(name) => argument.value_name(name),
                None => argument.num_args(0).default_missing_value("1"),
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let values = |flag| matches.get_many::<OsString>(flag).into_iter().flatten().cloned();
        let given = |definition: &'static Definition| values(definition.flag).map(move |value| (definition, value));
        Ok(Self(DEFINITIONS.iter().flat_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| self.0.extend(flags.0))
    }
}

impl Flags {
    /// A flag wins over its variable.
    fn over(&self, mut options: Options) -> Result<Options, String> {
        for (definition @ Definition { flag, .. }, value) in &self.0 {
            options
                .set(definition, value.as_bytes())
                .map_err(|expected| format!("--{flag} is \"{}\"; give {expected}", value.display()))?;
        }
        Ok(options)
    }
}

/// Returns only if the program was not run.
pub fn run(arguments: &Arguments) -> ExitCode {
    let Err(Refusal { status, message }) = record_and_end(arguments);
    tell(&message);
    ExitCode::from(status)
}

fn record_and_end(arguments: &Arguments) -> Result<Infallible, Refusal> {
    let inherited = inherited::state();
    let options = arguments.flags.over(Options::from_environment(&inherited.environment)?)?;
    let output = &options.output_or(DEFAULT_OUTPUT);
    let (program, arguments) = arguments.command.split_first().ok_or("name a program to record".to_owned())?;
    let request = Request { program, arguments, output, options: &options, library: LIBRARY, inherited };
    let started = SystemTime::now();
    let (status, report) = record::record(&request, tell)?;
    if report.images == 0 {
        tell(&summary::never_started(&report, output));
    } else if !options.quiet {
        summary::lines(&report, status, &options, output, started).iter().for_each(|line| tell(line));
    }
    record::end_like(status)
}
