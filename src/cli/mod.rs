//! The command line.

mod ask;
mod decode;
#[cfg(feature = "dpdk")]
mod doctor;
mod load;
mod manual;

use clap::{CommandFactory, Parser, Subcommand};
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
    #[cfg(feature = "dpdk")]
    Doctor(doctor::Args),
    Completions(manual::CompletionsArgs),
    Man(manual::ManArgs),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Decode(args) => decode::run(args),
        Command::Ask(args) => ask::run(&args),
        Command::Load(args) => load::run(&args),
        #[cfg(feature = "dpdk")]
        Command::Doctor(args) => doctor::run(&args),
        Command::Completions(args) => manual::completions(&args, Cli::command()),
        Command::Man(args) => manual::man(&args, Cli::command()),
    };
    result.unwrap_or_else(|error| {
        eprintln!("capcache: {error:#}");
        ExitCode::from(2)
    })
}
