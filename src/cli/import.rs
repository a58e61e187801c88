//! `capcache import`: checks a whole file, and only then sends it to a running appliance.

use super::progress;
use crate::control::client::{Client, Target};
use crate::exchange::{Format, Reader, Skipped, Writer};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// About how much one request carries.
const BATCH: usize = 4 << 20;
const MOST_ERRORS_SHOWN: u64 = 20;

/// Loads subscribers from JSON Lines or CSV into a running appliance.
#[derive(clap::Args)]
pub struct Args {
    /// The file, plain or under gzip; - is standard input
    file: PathBuf,
    /// Only check the file, which needs no appliance
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Default)]
struct Totals {
    rows: u64,
    capabilities: u64,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let from_stdin = args.file == Path::new("-");
    let name = if from_stdin { "standard input".into() } else { args.file.display().to_string() };
    let client = (!args.dry_run).then(|| Client::new(&args.target)).transpose()?;
    if let Some(client) = &client {
        // A wrong address or token shows before a long check, not after it.
        post(client, Vec::new())?;
    }
    let file = open(&args.file, from_stdin).with_context(|| name.clone())?;
    ensure!(file.metadata()?.len() > 0, "{name} is empty");
    let (totals, skipped) = check(&file, &name)?;
    if let Some(client) = &client {
        let mut sent = 0;
        send(&file, client, &mut sent).with_context(|| {
            format!(
                "stopped after {sent} of {} rows; it is safe to import the file again",
                totals.rows
            )
        })?;
    }
    warn(&skipped);
    let verb = if args.dry_run { "Would import" } else { "Imported" };
    writeln!(
        io::stdout(),
        "{verb} {} capabilities from {} rows.",
        totals.capabilities,
        totals.rows
    )?;
    Ok(ExitCode::SUCCESS)
}

/// The input as a file that can be read twice. A stream is copied to one that has no name.
fn open(path: &Path, from_stdin: bool) -> Result<File> {
    let stream: Box<dyn Read> = match (!from_stdin).then(|| File::open(path)).transpose()? {
        Some(file) if file.metadata()?.is_file() || file.metadata()?.is_dir() => return Ok(file),
        Some(pipe) => Box::new(pipe),
        None => Box::new(io::stdin()),
    };
    let copy = || {
        let mut file = tempfile::tempfile()?;
        io::copy(&mut progress::octets("Reading", None).wrap_read(stream), &mut file).map(|_| file)
    };
    copy().context("cannot copy it to a temporary file; set TMPDIR to a folder with room")
}

fn rows<'a>(mut file: &'a File, activity: &'static str) -> io::Result<Reader<'a>> {
    file.rewind()?;
    Ok(Reader::new(progress::octets(activity, Some(file.metadata()?.len())).wrap_read(file)))
}

fn check(file: &File, name: &str) -> Result<(Totals, Skipped)> {
    let (mut totals, mut shown, mut errors) = (Totals::default(), String::new(), 0);
    let mut rows = rows(file, "Checking")?;
    for row in rows.by_ref() {
        match row {
            Ok(entry) => {
                totals.rows += 1;
                totals.capabilities += entry.capabilities.len() as u64;
            }
            Err(error) => {
                errors += 1;
                if errors <= MOST_ERRORS_SHOWN {
                    shown += &format!("\n  {error}");
                }
            }
        }
    }
    if errors > MOST_ERRORS_SHOWN {
        shown += &format!("\n  and {} more", errors - MOST_ERRORS_SHOWN);
    }
    if errors > 0 {
        bail!("nothing was imported from {name}:{shown}");
    }
    Ok((totals, rows.skipped().clone()))
}

fn send(file: &File, client: &Client, sent: &mut u64) -> Result<()> {
    let mut rows = rows(file, "Importing")?.peekable();
    while rows.peek().is_some() {
        let (mut batch, mut size, mut count) = (Writer::new(Vec::new(), Format::JsonLines), 0, 0);
        while let Some(row) = rows.next_if(|_| size < BATCH) {
            let entry = row.context("the file has changed since it was checked")?;
            batch.write_entry(&entry)?;
            size +=
                entry.capabilities.iter().map(|(_, octets)| 128 + 2 * octets.len()).sum::<usize>();
            count += 1;
        }
        post(client, batch.finish()?)?;
        *sent += count;
    }
    Ok(())
}

fn post(client: &Client, rows: Vec<u8>) -> Result<()> {
    client
        .post("/v1/import", "application/x-ndjson", rows)?
        .json::<serde::de::IgnoredAny>()
        .map(drop)
}

fn warn(skipped: &Skipped) {
    for (count, cause) in [
        (skipped.without_imsi, "have only a temporary identity"),
        (skipped.without_capability, "have no capability"),
        (skipped.unconfirmed, "are marked unconfirmed"),
    ] {
        if count > 0 {
            eprintln!("capcache: warning: left out {count} rows that {cause}");
        }
    }
    for column in &skipped.columns {
        eprintln!("capcache: warning: ignored the column {column:?}");
    }
}
