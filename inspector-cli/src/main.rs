//! The `inspector` command. Each subcommand has one file, which holds its arguments and its printing. They share
//! `reading`, `binaries`, `filters` and `messages`.

mod binaries;
mod diff;
mod doctor;
mod filters;
mod flow;
mod gdb;
mod graph;
mod info;
mod inherited;
mod messages;
mod races;
mod reading;
mod record;
mod sharing;
mod snapshot;
mod taint;
mod unpack;
mod view;
mod why;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Records how a multithreaded program computed what it did, as a provenance graph.
#[derive(Parser)]
#[command(
    name = "inspector",
    version,
    after_help = "\
Example:
  inspector record -- ./app
  inspector info out.cpg
  inspector why out.cpg counter"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program and record it
    Record(record::Arguments),
    /// Say what a recording holds, and how the run ended
    Info(info::Arguments),
    /// Explore a recording in a web browser
    View(view::Arguments),
    /// Write a recording's provenance graph, as a picture or as data
    Graph(graph::Arguments),
    /// Show the calls, source lines or instructions that a node ran
    Flow(flow::Arguments),
    /// Say who last wrote a variable or address, and where its data came from
    Why(why::Arguments),
    /// Open gdb on a recorded program, with a `why` command
    Gdb(gdb::Arguments),
    /// Save what a program that is being recorded has done so far
    Snapshot(snapshot::Arguments),
    /// List the files and sockets that a file's data may have reached
    Taint(taint::Arguments),
    /// Show what threads share: who passes data to whom, false sharing, contended locks and a NUMA placement
    Sharing(sharing::Arguments),
    /// Find data races and lock-order inversions
    Races(races::Arguments),
    /// Show the first node at which two recordings part
    Diff(diff::Arguments),
    /// Check that this system can record
    Doctor(doctor::Arguments),
    /// Write out the library for LD_PRELOAD, the C header, manual pages and shell completions
    Unpack(unpack::Arguments),
}

fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        // The usual 2 could be taken for the recorded program's own status.
        Err(error) if error.use_stderr() && std::env::args_os().nth(1).is_some_and(|name| name == "record") => {
            let _ = error.print();
            return ExitCode::from(inspector_collector::record::FAILED);
        }
        Err(error) => error.exit(),
    };
    match arguments.command {
        Command::Record(arguments) => record::run(&arguments),
        Command::Info(arguments) => reading::exit_code(info::run(&arguments)),
        Command::View(arguments) => reading::exit_code(view::run(&arguments)),
        Command::Graph(arguments) => reading::exit_code(graph::run(&arguments)),
        Command::Why(arguments) => reading::exit_code(why::run(&arguments)),
        Command::Gdb(arguments) => reading::exit_code(gdb::run(&arguments)),
        Command::Snapshot(arguments) => reading::exit_code(snapshot::run(&arguments)),
        Command::Taint(arguments) => reading::exit_code(taint::run(&arguments)),
        Command::Sharing(arguments) => reading::exit_code(sharing::run(&arguments)),
        Command::Flow(arguments) => reading::exit_code(flow::run(&arguments)),
        Command::Races(arguments) => races::run(&arguments),
        Command::Diff(arguments) => reading::exit_code(diff::run(&arguments)),
        Command::Doctor(arguments) => doctor::run(&arguments),
        Command::Unpack(arguments) => reading::exit_code(unpack::run(&arguments, Arguments::command())),
    }
}
