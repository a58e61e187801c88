//! `capcache doctor`: whether this server is fit to run a configuration, and what to run if not.

mod checks;

use crate::config::Config;
use crate::host::Host;
use anyhow::Result;
use checks::{Plan, Status};
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

/// Checks the ports, hugepages, IOMMU, drivers, NUMA placement and core isolation, and says what to run.
#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if the appliance could not run. A warning alone gives 0.")]
pub struct Args {
    /// The configuration whose ports and cores to check
    #[arg(short, long, value_name = "FILE", default_value = "/etc/capcache/capcache.toml")]
    config: PathBuf,
    /// Print one JSON object a line for each finding
    #[arg(long)]
    json: bool,
    /// Read sys/ under this folder, such as a copy from another server
    #[arg(long, value_name = "FOLDER", default_value = "/")]
    root: PathBuf,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let plan = Plan::of(Config::load(&args.config)?)?;
    let findings = checks::all(&Host::at(&args.root)?, &plan);
    let mut out = std::io::stdout().lock();
    for finding in &findings {
        if args.json {
            writeln!(out, "{}", serde_json::to_string(finding)?)?;
        } else {
            writeln!(out, "{finding}")?;
        }
    }
    let failed = findings.iter().any(|finding| finding.status == Status::Fail);
    Ok(ExitCode::from(u8::from(failed)))
}
