//! `capcache decode`: what a capability in hex says.

use crate::types::Kind;
use crate::{decode, exchange};
use anyhow::{Context, anyhow};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Decodes capabilities that are given in hex.
#[derive(clap::Args)]
pub struct Args {
    /// Their kind: gprs, eps, 5gs, eps-paging, ...
    kind: Kind,
    /// The octets of each [default: a line each, from standard input]
    hex: Vec<String>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Also write them to a pcap file that Wireshark dissects
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
}

/// Exits 1 if any of them cannot be decoded.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let texts: Box<dyn Iterator<Item = io::Result<String>>> = if args.hex.is_empty() {
        Box::new(io::stdin().lines())
    } else {
        Box::new(args.hex.into_iter().map(Ok))
    };
    let (mut out, mut code) = (io::stdout().lock(), ExitCode::SUCCESS);
    let mut kept = Vec::new();
    for (text, number) in texts.zip(1..) {
        let text = text.context("standard input must be hex")?;
        let octets =
            exchange::hex_octets(&text).map_err(|cause| anyhow!("capability {number}: {cause}"))?;
        if octets.is_empty() {
            continue;
        }
        let summary = decode::describe(args.kind, &octets);
        if summary.error.is_some() {
            code = ExitCode::FAILURE;
        }
        if args.json {
            writeln!(out, "{}", serde_json::to_string(&summary)?)?;
        } else {
            write!(out, "{}, {} octets\n{summary}", args.kind, octets.len())?;
        }
        kept.extend(args.pcap.is_some().then_some((args.kind, octets)));
    }
    if let Some(path) = &args.pcap {
        save_pcap(path, &kept)?;
    }
    Ok(code)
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
