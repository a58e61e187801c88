//! The command line.

mod ask;
mod audit;
mod check;
mod decode;
#[cfg(feature = "dpdk")]
mod doctor;
mod export;
mod feed;
mod import;
mod inventory;
mod load;
mod manual;
mod measure;
mod progress;
mod replay;
#[cfg(feature = "dpdk")]
mod run;
mod scaling;
mod show;
mod top;
mod trace;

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
    /// Runs the appliance
    #[cfg(feature = "dpdk")]
    Run(check::Args),
    /// Validates a configuration without opening its ports
    Check(check::Args),
    Audit(audit::Args),
    Replay(replay::Args),
    Top(top::Args),
    Trace(trace::Args),
    Show(show::Args),
    Decode(decode::Args),
    Inventory(inventory::Args),
    Import(import::Args),
    Export(export::Args),
    Ask(ask::Args),
    Load(load::Args),
    #[command(hide = true)]
    Scaling(scaling::Args),
    #[command(hide = true)]
    Measure(measure::Args),
    #[cfg(feature = "dpdk")]
    Doctor(doctor::Args),
    Completions(manual::CompletionsArgs),
    Man(manual::ManArgs),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        #[cfg(feature = "dpdk")]
        Command::Run(args) => run::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Audit(args) => audit::run(&args),
        Command::Replay(args) => replay::run(&args),
        Command::Top(args) => top::run(&args),
        Command::Trace(args) => trace::run(&args),
        Command::Show(args) => show::run(&args),
        Command::Decode(args) => decode::run(args),
        Command::Inventory(args) => inventory::run(&args),
        Command::Import(args) => import::run(&args),
        Command::Export(args) => export::run(&args),
        Command::Ask(args) => ask::run(&args),
        Command::Scaling(args) => scaling::run(&args),
        Command::Measure(args) => measure::run(&args),
        Command::Load(args) => load::run(&args),
        #[cfg(feature = "dpdk")]
        Command::Doctor(args) => doctor::run(&args),
        Command::Completions(args) => manual::completions(&args, Cli::command()),
        Command::Man(args) => manual::man(&args, Cli::command()),
    };
    result.unwrap_or_else(|error| {
        // The reader of standard output, such as `head`, has all that it wants.
        let cause = error.downcast_ref::<std::io::Error>();
        if cause.is_some_and(|cause| cause.kind() == std::io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        eprintln!("capcache: {error:#}");
        ExitCode::from(2)
    })
}
