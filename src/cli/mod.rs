//! The command line.

use clap::Parser;
use std::process::ExitCode;

/// Learns radio capabilities on Gb, S1 and N2, and supplies them where the core does not.
#[derive(Parser)]
#[command(name = "capcache", version, arg_required_else_help = true)]
struct Cli {}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli {} = Cli::parse();
    ExitCode::SUCCESS
}
