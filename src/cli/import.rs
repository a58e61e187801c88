//! `capcache import`: checks a whole file, and only then sends it to a running appliance.

use super::progress;
use crate::control::client::{Client, Target};
use crate::decode::Memo;
use crate::exchange::{Format, Reader, Skipped, Writer};
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// About how much one request carries.
const BATCH: usize = 4 << 20;
const MOST_ERRORS_SHOWN: u64 = 20;
const MOST_LINES_NAMED: usize = 10;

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
    /// The capabilities that do not decode as their kind, and the lines of the first.
    undecodable: u64,
    undecodable_lines: Vec<String>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let from_stdin = args.file == Path::new("-");
    let name = if from_stdin { "standard input".into() } else { args.file.display().to_string() };
    let client = (!args.dry_run).then(|| Client::new(&args.target)).transpose()?;
    if let Some(client) = &client {
        // A wrong address or token shows before a long check, not after it.
        post(client, Vec::new())?;
    }
    let (file, stream) = open(&args.file, from_stdin).with_context(|| name.clone())?;
    let (totals, skipped) = match stream {
        Some(stream) => {
            let copying = Copying { stream, copy: &file };
            check(Reader::new(progress::octets("Checking", None).wrap_read(copying)), &name)?
        }
        None => check(rows(&file, "Checking")?, &name)?,
    };
    ensure!(file.metadata()?.len() > 0, "{name} is empty");
    warn(&totals, &skipped);
    if let Some(client) = &client {
        let before = Room::of(client);
        let mut sent = 0;
        send(&file, client, &mut sent).with_context(|| {
            format!(
                "stopped after {sent} of {} rows; it is safe to import the file again",
                totals.rows
            )
        })?;
        if let Some((before, after)) = before.zip(Room::of(client))
            && after.evicted > before.evicted
        {
            eprintln!(
                "capcache: warning: the rows did not all fit: {} records, the stalest, were dropped to make room. \
                 The appliance's capacity is {} subscribers; raise capacity, restart it and import again",
                after.evicted - before.evicted,
                after.capacity
            );
        }
    }
    let verb = if args.dry_run { "Would import" } else { "Imported" };
    writeln!(
        io::stdout(),
        "{verb} {} capabilities from {} rows.",
        totals.capabilities,
        totals.rows
    )?;
    Ok(ExitCode::SUCCESS)
}

/// What an appliance's metrics say of its room for subscribers.
struct Room {
    capacity: u64,
    evicted: u64,
}

impl Room {
    fn of(client: &Client) -> Option<Self> {
        let metrics = io::read_to_string(client.get("/metrics").ok()?).ok()?;
        let sum = |name: &str| {
            let samples =
                metrics.lines().filter(|line| line.split([' ', '{']).next() == Some(name));
            samples.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum::<f64>()
                as u64
        };
        Some(Self {
            capacity: sum("capcache_capacity"),
            evicted: sum("capcache_records_evicted_total"),
        })
    }
}

const NO_ROOM: &str = "cannot copy it to a temporary file; set TMPDIR to a folder with room";

/// Keeps what is read of a stream, so that it can be read again once it is checked.
struct Copying<'a> {
    stream: Box<dyn Read>,
    copy: &'a File,
}

impl Read for Copying<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        self.copy
            .write_all(&buffer[..count])
            .map_err(|error| io::Error::other(format!("{NO_ROOM}: {error}")))?;
        Ok(count)
    }
}

/// A file that can be read twice. For a stream it is empty and has no name, and the stream comes too.
fn open(path: &Path, from_stdin: bool) -> Result<(File, Option<Box<dyn Read>>)> {
    let stream: Box<dyn Read> = match (!from_stdin).then(|| File::open(path)).transpose()? {
        Some(file) if file.metadata()?.is_file() || file.metadata()?.is_dir() => {
            return Ok((file, None));
        }
        Some(pipe) => Box::new(pipe),
        None => Box::new(io::stdin()),
    };
    Ok((tempfile::tempfile().context(NO_ROOM)?, Some(stream)))
}

fn rows<'a>(mut file: &'a File, activity: &'static str) -> io::Result<Reader<'a>> {
    file.rewind()?;
    Ok(Reader::new(progress::octets(activity, Some(file.metadata()?.len())).wrap_read(file)))
}

fn check(mut rows: Reader, name: &str) -> Result<(Totals, Skipped)> {
    let (mut totals, mut shown, mut errors) = (Totals::default(), String::new(), 0);
    let memo = Memo::default();
    while let Some(row) = rows.next() {
        match row {
            Ok(entry) => {
                totals.rows += 1;
                totals.capabilities += entry.capabilities.len() as u64;
                for (kind, octets) in &entry.capabilities {
                    if memo.describe(*kind, octets).error.is_some() {
                        totals.undecodable += 1;
                        if totals.undecodable_lines.len() < MOST_LINES_NAMED {
                            totals.undecodable_lines.push(format!("line {} ({kind})", rows.line()));
                        }
                    }
                }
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

fn warn(totals: &Totals, skipped: &Skipped) {
    if let count @ 1.. = totals.undecodable {
        let more = if count > MOST_LINES_NAMED as u64 { " and more" } else { "" };
        eprintln!(
            "capcache: warning: {count} capabilities cannot be decoded as their kind: {}{more}. \
             They are taken as they are; capcache decode says what is wrong with each",
            totals.undecodable_lines.join(", ")
        );
    }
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
