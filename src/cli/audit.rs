//! `capcache audit`: what capcache would do for a network, from captures or from a running tap.

use super::feed::{Inputs, Observer, Options};
use crate::audit::{self, Audit, Place, Report};
use crate::capture::{Merged, is_standard_stream};
use crate::config::Config;
use crate::control::client::{Client, Target};
use crate::engine::Detail;
use crate::runtime::Offline;
use anyhow::{Context, Result, ensure};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Without a configuration. The tables then stay under 300 MB.
const CAPACITY: usize = 2_300_000;

/// Says what capcache would do for a network, and what its core does wrong.
#[derive(clap::Args)]
pub struct Args {
    /// pcap or pcapng, plain or under gzip; - is standard input. With none, a running tap is asked
    #[arg(value_name = "FILE", conflicts_with_all = ["socket", "url"])]
    files: Vec<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Also write the report as one HTML page with charts; - is standard output
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Name the subscribers in the examples of faults
    #[arg(long)]
    imsi: bool,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let html_to_stdout = args.html.as_deref().is_some_and(is_standard_stream);
    ensure!(!(args.json && html_to_stdout), "--json and --html - both need standard output");
    args.html.as_deref().map(check_page_path).transpose()?;
    let mut report = if args.files.is_empty() { of_appliance(args)? } else { of_captures(args)? };
    if !args.imsi {
        report.remove_imsis();
    }

    let mut out = io::BufWriter::new(io::stdout().lock());
    if html_to_stdout {
        out.write_all(audit::html(&report)?.as_bytes())?;
    } else if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        audit::write_text(&report, &mut out)?;
    }
    if let Some(path) = args.html.as_deref().filter(|_| !html_to_stdout) {
        let written = std::fs::write(path, audit::html(&report)?);
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// Before a long read. `audit --html a.pcap b.pcap` must not cost a capture.
fn check_page_path(path: &Path) -> Result<()> {
    let is_file = path.metadata().is_ok_and(|found| found.is_file());
    let capture =
        is_file.then(|| std::fs::File::open(path).ok()).flatten().map(crate::capture::Capture::new);
    ensure!(
        capture.is_none_or(|capture| capture.is_err()),
        "{} is a capture; --html takes the name of the page to write",
        path.display()
    );
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(
        folder.is_none_or(Path::is_dir),
        "cannot write {}: its folder does not exist",
        path.display()
    );
    Ok(())
}

fn of_appliance(args: &Args) -> Result<Report> {
    let client =
        Client::new(&args.target).context("name capture files to audit, or a running tap")?;
    let report: Report = client.get_json(&format!("/v1/audit?imsi={}", args.imsi))?;
    report.source.warnings.iter().for_each(|text| eprintln!("capcache: warning: {text}"));
    Ok(report)
}

fn of_captures(args: &Args) -> Result<Report> {
    crate::memory::forgo_huge_pages();
    let default = Config { capacity: CAPACITY, ..Config::default() };
    let config = args.options.config(args.target.config.as_deref(), default)?;
    let inputs = Inputs::open(&args.files, &args.options, &config, true)?;
    let mut engine = Offline::new(&config, 1, Detail::Off)?;
    engine.set_keep_frames(false);
    engine.set_observed();

    let mut audit = Audit::default();
    let totals = inputs.feed(&mut engine, &mut audit)?;
    // The process is about to end, which frees the tables faster than dropping them does.
    std::mem::forget(engine);

    let mut report = audit.report(totals.frames);
    report.source.files = args.files.iter().map(|file| file.display().to_string()).collect();
    report.source.warnings.extend(totals.warnings);
    Ok(report)
}

impl Observer for Audit {
    fn pushed(&mut self, engine: &mut Offline, merged: &Merged<'_>) -> Result<()> {
        let place = Place { file: Some(merged.file), time: merged.frame.time };
        engine.drain_observations().for_each(|observation| self.add(&observation, place));
        Ok(())
    }
}
