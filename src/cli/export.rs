//! `capcache export`: every subscriber of a running appliance, as JSON Lines or CSV.

use super::progress;
use crate::control::client::{Client, Target};
use crate::exchange::Format;
use anyhow::{Context, Result, ensure};
use flate2::{Compression, write::GzEncoder};
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Names that promise what an export is not.
const OTHER_FORMATS: [&str; 14] = [
    "xlsx", "xlsm", "xlsb", "xls", "ods", "numbers", "parquet", "xml", "zip", "7z", "tar", "zst",
    "xz", "bz2",
];

/// Writes every subscriber of a running appliance as JSON Lines or CSV.
#[derive(clap::Args)]
pub struct Args {
    /// The file to write, under gzip if its name ends in .gz; - is standard output
    #[arg(default_value = "-")]
    file: PathBuf,
    /// [default: csv for a name with .csv, otherwise jsonl]
    #[arg(long)]
    format: Option<Format>,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    // On an appliance, the copying gives way to whatever shares its core.
    crate::memory::lower_thread_priority();
    let name = args.file.to_string_lossy().to_ascii_lowercase();
    let compressed = name.ends_with(".gz");
    let extension =
        name.trim_end_matches(".gz").rsplit_once('.').map_or("", |(_, extension)| extension);
    ensure!(
        !OTHER_FORMATS.contains(&extension) && (extension != "tsv" || args.format.is_some()),
        "capcache does not write .{extension} files; name it .csv, which spreadsheets open, or .jsonl, \
         and add .gz to compress it"
    );
    let csv = args.format.map_or(extension == "csv", |format| format == Format::Csv);
    let client = Client::new(&args.target)?;
    let rows = client.get(if csv { "/v1/export?format=csv" } else { "/v1/export?format=jsonl" })?;
    let bar = progress::octets("Exporting", None);
    if name == "-" {
        if io::IsTerminal::is_terminal(&io::stdout()) {
            bar.set_draw_target(indicatif::ProgressDrawTarget::hidden());
        }
        copy(bar.wrap_read(rows), io::stdout().lock(), false)?;
    } else {
        save(&args.file, |file| copy(bar.wrap_read(rows), file, compressed))
            .with_context(|| format!("{} was not written", args.file.display()))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn copy(rows: impl Read, mut sink: impl Write, compressed: bool) -> io::Result<()> {
    let mut rows = BufReader::with_capacity(256 << 10, rows);
    if compressed {
        let mut gzip = GzEncoder::new(sink, Compression::fast());
        io::copy(&mut rows, &mut gzip)?;
        gzip.finish().map(drop)
    } else {
        io::copy(&mut rows, &mut sink)?;
        sink.flush()
    }
}

/// Replaces a file only when the new one is whole. That is private to its owner, as it has IMSIs.
fn save(path: &Path, write: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return write(&File::create(path)?);
    }
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let partial = tempfile::Builder::new()
        .prefix(".capcache-export-")
        .tempfile_in(path.parent().unwrap_or(&path))?;
    write(partial.as_file())?;
    partial.as_file().sync_all()?;
    Ok(partial.persist(path).map(drop)?)
}
