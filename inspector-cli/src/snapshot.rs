//! `inspector snapshot`: saves what a running program has done so far.

use std::path::PathBuf;

use inspector_collector::snapshot;
use inspector_export::units;

use crate::messages::{quote, tell};

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  inspector record --ring 16 -- ./server &
  inspector snapshot $! -o now.cpg")]
pub struct Arguments {
    /// The process id of `inspector record`, or of the recorded program
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX.into()))]
    pid: u32,
    /// Write the snapshot to FILE [default: snapshot.PID.N.cpg, with the first N that is free]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(&Arguments { pid, ref output }: &Arguments) -> Result<(), String> {
    let mut numbered = (1_u64..).map(|number| PathBuf::from(format!("snapshot.{pid}.{number}.cpg")));
    let path = output.clone().or_else(|| numbered.find(|path| path.symlink_metadata().is_err())).unwrap_or_default();
    let path = if path.as_os_str() == "-" { "/dev/stdout".into() } else { path };
    let bytes = snapshot::request(pid, &path)?;
    tell(&format!("wrote a snapshot to {} ({})", quote(&path), units::bytes(bytes)));
    Ok(())
}
