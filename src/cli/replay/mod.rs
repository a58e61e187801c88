//! `capcache replay`: runs captures through the engine.

mod report;
mod summary;

use super::feed::{Inputs, Options};
use crate::capture::is_standard_stream;
use crate::config::Config;
use crate::engine::Detail;
use crate::runtime::Offline;
use anyhow::{Result, ensure};
use clap::value_parser;
use report::{Report, Style};
use std::path::PathBuf;
use std::process::ExitCode;

/// Runs captures through the engine, and prints a summary by subscriber.
#[derive(clap::Args)]
pub struct Args {
    /// pcap or pcapng, plain or under gzip; - is standard input. Several files are merged by time
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Print one JSON object a line for each event instead
    #[arg(long)]
    json: bool,
    /// Add a `forwarded` event for each frame or message that gives no other
    #[arg(long, requires = "json")]
    trace: bool,
    /// Print only the totals and the reasons. It makes no events, and works in bursts as a live worker does
    #[arg(long, short, conflicts_with = "json")]
    quiet: bool,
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
    #[command(flatten)]
    options: Options,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    crate::memory::forgo_huge_pages();
    let frames_to_stdout = args.write.as_deref().is_some_and(is_standard_stream);
    ensure!(!(args.json && frames_to_stdout), "--json and --write - both need standard output");
    let config = args.options.config(args.config.as_deref(), Config::default())?;
    let inputs = Inputs::open(&args.files, &args.options, &config, !args.json)?;
    if let Some(out) = &args.write {
        ensure!(!inputs.contains(out), "{} is also an input", out.display());
    }
    let (style, detail) = match (args.json, args.trace) {
        (true, true) => (Style::Json, Detail::Trace),
        (true, false) => (Style::Json, Detail::Events),
        _ if frames_to_stdout => (Style::Silent, Detail::Off),
        _ if args.quiet => (Style::Totals, Detail::Off),
        _ => (Style::Summary, Detail::Events),
    };
    let mut engine = Offline::new(&config, args.workers.into(), detail)?;
    if inputs.are_long() {
        engine.commons().aliases.populate();
    }
    engine.set_keep_frames(args.write.is_some());
    let mut report = Report::new(style, &args.files, args.write.as_deref())?;
    // A written frame needs its own time, and workers that share a thread must take turns by the frame.
    let totals = if args.quiet && args.write.is_none() && args.workers == 1 {
        inputs.feed_in_bursts(&mut engine)?
    } else {
        inputs.feed(&mut engine, &mut report)?
    };
    report.finish(&mut engine, totals.frames)?;
    // The process is about to end, which frees the tables faster than dropping them does.
    std::mem::forget(engine);
    Ok(u8::from(totals.damaged && args.strict).into())
}
