//! The command line.

mod ask;
mod decode;
mod load;

use clap::{Parser, Subcommand};
use std::process::ExitCode;

/// Learns radio capabilities on Gb, S1 and N2, and supplies them where the core does not.
#[derive(Parser)]
#[command(name = "capcache", version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Decode(decode::Args),
    Ask(ask::Args),
    Load(load::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Decode(args) => decode::run(args),
        Command::Ask(args) => ask::run(&args),
        Command::Load(args) => load::run(&args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("capcache: {error:#}");
        ExitCode::from(2)
    })
}
