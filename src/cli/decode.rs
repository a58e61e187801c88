//! `capcache decode`: what a capability in hex says.

use super::feed::is_same_file;
use crate::capture::is_standard_stream;
use crate::decode;
use crate::exchange::{self, Lines, paste};
use crate::types::Kind;
use anyhow::{Context, Result, anyhow, ensure};
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The most text that waits to be told apart into capabilities. The longest dump is under 2 MiB.
const MOST_PENDING: usize = 16 << 20;

/// Decodes capabilities that are given as hex, a hex dump or base64.
#[derive(clap::Args)]
pub struct Args {
    /// Their kind: gprs, eps, 5gs, eps-paging, ...
    kind: Kind,
    /// The octets of each, or a text file of them; - is standard input, the default
    hex: Vec<String>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Also write them to a pcap file that Wireshark dissects
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
}

/// Exits 1 if any of them cannot be decoded.
pub fn run(args: Args) -> Result<ExitCode> {
    let mut printer = Printer { args: &args, count: 0, failed: false, kept: Vec::new() };
    for (argument, number) in arguments(&args).iter().zip(1..) {
        let path = Path::new(argument);
        if is_standard_stream(path) {
            printer.read(io::stdin(), io::stdin().is_terminal()).context("standard input")?;
        } else if hex::decode(argument).is_err() && path.exists() {
            let read =
                File::open(path).map_err(Into::into).and_then(|file| printer.read(file, false));
            read.with_context(|| argument.clone())?;
        } else {
            let found = paste::all(args.kind, argument);
            let or_file = if path.extension().is_some() && argument.len() < 100 {
                " (and no file has that name)"
            } else {
                ""
            };
            let found =
                found.map_err(|error| anyhow!("capability {number}: {}{or_file}", error.cause))?;
            found.into_iter().try_for_each(|octets| printer.print(octets))?;
        }
    }
    if printer.count == 0 {
        eprintln!("capcache: warning: there is no capability in the input");
    }
    if let Some(path) = &args.pcap {
        let is_input = |word: &String| is_same_file(Path::new(word), path);
        ensure!(!args.hex.iter().any(is_input), "{} is also an input", path.display());
        ensure!(printer.count > 0, "{} was not written", path.display());
        save_pcap(path, &printer.kept)?;
    }
    Ok(u8::from(printer.failed).into())
}

/// Spaced hex that was pasted without quotes comes as many short arguments, and is one again.
fn arguments(args: &Args) -> Vec<String> {
    let is_group = |word: &String| word.trim_start_matches("0x").trim_end_matches(',').len() <= 8;
    let decodes = |word: &String| paste::whole_line(args.kind, word).is_some();
    match &args.hex[..] {
        [] => vec!["-".into()],
        words @ [first, _, _, _, ..]
            if words.iter().all(is_group) && !decodes(first) && !Path::new(first).exists() =>
        {
            vec![words.join(" ")]
        }
        words => words.to_vec(),
    }
}

struct Printer<'a> {
    args: &'a Args,
    count: usize,
    failed: bool,
    /// For the pcap file.
    kept: Vec<(Kind, Vec<u8>)>,
}

impl Printer<'_> {
    /// A whole capability on a line is printed at once. Other lines wait for the end of the text, or
    /// on a terminal for an empty line.
    fn read(&mut self, source: impl Read, is_typed: bool) -> Result<()> {
        let (mut lines, mut pending, mut first) = (Lines::open(source)?, String::new(), 1);
        while let Some(line) = lines.read().with_context(|| format!("line {}", lines.number))? {
            if pending.is_empty() {
                first = lines.number;
                if let Some(octets) = paste::whole_line(self.args.kind, &line) {
                    self.print(octets)?;
                    continue;
                }
            }
            pending.extend([&line, "\n"]);
            if pending.len() > MOST_PENDING || is_typed && line.is_empty() {
                self.print_all(&std::mem::take(&mut pending), first)?;
            }
        }
        self.print_all(&pending, first)
    }

    fn print_all(&mut self, text: &str, first_line: u64) -> Result<()> {
        let found = paste::all(self.args.kind, text);
        let found = found
            .map_err(|error| anyhow!("line {}: {}", first_line + error.line as u64, error.cause))?;
        found.into_iter().try_for_each(|octets| self.print(octets))
    }

    fn print(&mut self, octets: Vec<u8>) -> Result<()> {
        let (kind, mut out) = (self.args.kind, io::stdout().lock());
        let summary = decode::describe_paste(kind, &octets);
        self.count += 1;
        if self.args.json {
            writeln!(out, "{}", serde_json::to_string(&summary)?)?;
        } else {
            write!(out, "{kind}, {} octets\n{summary}", octets.len())?;
        }
        if summary.error.is_some() {
            self.failed = true;
            eprintln!("capcache: capability {}: {}", self.count, decode::explain(kind, &octets));
        }
        self.kept.extend(self.args.pcap.is_some().then_some((kind, octets)));
        Ok(())
    }
}

/// Writes capabilities to a file, or to standard output if the path is `-`.
pub fn save_pcap(path: &Path, capabilities: &[(Kind, Vec<u8>)]) -> anyhow::Result<()> {
    let mut pcap = Vec::new();
    exchange::wireshark::write(
        &mut pcap,
        capabilities.iter().map(|(kind, octets)| (*kind, &octets[..])),
    )?;
    if path == Path::new("-") {
        return Ok(io::stdout().write_all(&pcap)?);
    }
    std::fs::write(path, pcap).with_context(|| format!("cannot write {}", path.display()))
}
