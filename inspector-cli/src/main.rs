//! The `inspector` command. Each subcommand has one file, which holds its arguments and its printing.

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Records how a multithreaded program computed what it did, as a provenance graph.
#[derive(Parser)]
#[command(name = "inspector", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {}

fn main() -> ExitCode {
    match Arguments::try_parse() {
        Ok(arguments) => match arguments.command {},
        Err(error) => error.exit(),
    }
}
