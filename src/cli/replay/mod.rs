//! `capcache replay`: runs captures through the engine.

pub mod feed;
mod report;
mod summary;

use crate::config::Config;
use crate::engine::Detail;
use crate::runtime::Offline;
use anyhow::{Result, ensure};
use clap::value_parser;
use feed::Inputs;
use report::{Report, Style};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Runs captures through the engine, and prints a summary by subscriber.
#[derive(clap::Args)]
pub struct Args {
    /// pcap or pcapng, plain or under gzip; - is standard input. Several files are one run
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Print one JSON object a line for each event instead
    #[arg(long)]
    json: bool,
    /// Add a `forwarded` event for each frame or message that gives no other
    #[arg(long, requires = "json")]
    trace: bool,
    /// Write the frames that would leave an inline appliance, as pcap; - is standard output
    #[arg(long, value_name = "OUT.pcap")]
    write: Option<PathBuf>,
    /// Take the policy, limits, networks and MTU from a configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Shard the cache as this many workers would
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=64))]
    workers: u8,
    /// Exit with 1 if a file is damaged
    #[arg(long)]
    strict: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    crate::memory::forgo_huge_pages();
    let frames_to_stdout = args.write.as_deref().is_some_and(is_standard_stream);
    ensure!(!(args.json && frames_to_stdout), "--json and --write - both need standard output");
    let config = args.config.as_deref().map(Config::load).transpose()?;
    let inputs = Inputs::check(&args.files)?;
    if let Some(out) = &args.write {
        ensure!(!inputs.contains(out), "{} is also an input", out.display());
    }
    let (style, detail) = match (args.json, args.trace) {
        (true, true) => (Style::Json, Detail::Trace),
        (true, false) => (Style::Json, Detail::Events),
        _ if frames_to_stdout => (Style::Silent, Detail::Off),
        _ => (Style::Summary, Detail::Events),
    };
    let mut engine = Offline::new(&config.unwrap_or_default(), args.workers.into(), detail)?;
    engine.set_keep_frames(args.write.is_some());
    let mut report = Report::new(style, args.files.len() > 1, args.write.as_deref());
    let totals = inputs.feed(&mut engine, &mut report)?;
    report.finish(&mut engine, totals.frames)?;
    // The process is about to end, which frees the tables faster than dropping them does.
    std::mem::forget(engine);
    Ok(u8::from(totals.damaged && args.strict).into())
}

fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}
