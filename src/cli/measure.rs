//! `capcache measure`: the parts of `scripts/bench` that run inside the program.

use crate::load::instructions::{self, Report};
use anyhow::Result;
use std::{path::PathBuf, process::ExitCode};

/// Parts of the benchmark
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    part: Part,
}

#[derive(clap::Subcommand)]
enum Part {
    /// Runs the engine for callgrind, and prints how many frames each measured function took
    Instructions {
        /// Measure the busy hour's mix
        #[arg(long)]
        busy_hour: bool,
        /// And then each kind of frame
        #[arg(long, requires = "busy_hour")]
        by_kind: bool,
        /// Write the busy hour's frames into this folder
        #[arg(long, value_name = "FOLDER", requires = "busy_hour")]
        captures: Option<PathBuf>,
        /// Measure Gb requests
        #[arg(long)]
        gb: bool,
    },
    /// Does the same for what routed mode adds to a forwarded frame
    #[cfg(feature = "dpdk")]
    Routing,
    /// Answers the generator's Gb requests with the least work, until it is ended
    #[cfg(feature = "dpdk")]
    Responder {
        /// The appliance's configuration, for its ports, its first core and its capacity
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
}

pub fn run(args: &Args) -> Result<ExitCode> {
    match &args.part {
        Part::Instructions { busy_hour, by_kind, captures, gb } => {
            let mut report = Report::new();
            if *busy_hour {
                report.append(&mut instructions::busy_hour(*by_kind, captures.as_deref())?);
            }
            if *gb {
                report.append(&mut instructions::gb()?);
            }
            println!("{}", serde_json::to_string(&report)?);
        }
        #[cfg(feature = "dpdk")]
        Part::Routing => {
            println!("{}", serde_json::to_string(&crate::load::routing::instructions()?)?)
        }
        #[cfg(feature = "dpdk")]
        Part::Responder { config } => crate::load::responder::run(&super::check::load(config)?)?,
    }
    Ok(ExitCode::SUCCESS)
}
