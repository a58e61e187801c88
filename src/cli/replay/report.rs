//! What a replay puts out: events or a summary, and the frames that would leave.

use super::summary::{Summary, print_totals};
use crate::capture::{Merged, Writer, is_standard_stream};
use crate::cli::feed::Observer;
use crate::engine::Event;
use crate::runtime::Offline;
use anyhow::{Context, Result};
use serde::Serialize;
use std::fs::File;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

const BUFFER: usize = 64 * 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Summary,
    Totals,
    Json,
    Silent,
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<&'a str>,
    #[serde(flatten)]
    event: &'a Event,
}

pub struct Report<'a> {
    style: Style,
    stdout: BufWriter<StdoutLock<'static>>,
    line: Vec<u8>,
    summary: Summary,
    /// The captures' names, where there are several.
    names: Vec<String>,
    frames_path: Option<&'a Path>,
    frames: Option<Writer<BufWriter<Box<dyn Write>>>>,
}

impl<'a> Report<'a> {
    /// Creates the file for frames, so the inputs must have been opened: swapped arguments would
    /// otherwise overwrite a capture with nothing.
    pub fn new(style: Style, files: &[PathBuf], frames_path: Option<&'a Path>) -> Result<Self> {
        let create = |path: &Path| -> Result<_> {
            let sink: Box<dyn Write> = if is_standard_stream(path) {
                Box::new(io::stdout())
            } else {
                Box::new(File::create(path).with_context(|| Self::cannot_write(Some(path)))?)
            };
            Ok(Writer::new(BufWriter::with_capacity(BUFFER, sink))?)
        };
        let named = files.iter().filter(|_| files.len() > 1);
        Ok(Self {
            style,
            stdout: BufWriter::with_capacity(BUFFER, io::stdout().lock()),
            line: Vec::new(),
            summary: Summary::default(),
            names: named.map(|file| file.display().to_string()).collect(),
            frames_path,
            frames: frames_path.map(create).transpose()?,
        })
    }

    pub fn finish(mut self, engine: &mut Offline, frames: u64) -> Result<()> {
        if self.style == Style::Summary {
            engine.for_each_record(|record| self.summary.add_record(&record));
            self.summary.print(&mut self.stdout)?;
        }
        if matches!(self.style, Style::Summary | Style::Totals) {
            print_totals(&engine.counters(), frames, &mut self.stdout)?;
        }
        self.waiting()
    }

    /// The capability is most of a line, and serde would make its hex a character at a time.
    fn write_line(&mut self, mut event: Event, file: usize) -> io::Result<()> {
        let (capability, line) = (event.capability.take(), &mut self.line);
        let fields = Line { file: self.names.get(file).map(String::as_str), event: &event };
        line.clear();
        serde_json::to_writer(&mut *line, &fields)?;
        if let Some(octets) = capability {
            line.pop();
            line.extend(br#","capability":""#);
            append_hex(line, &octets);
            line.extend(br#""}"#);
        }
        line.push(b'\n');
        self.stdout.write_all(line)
    }

    fn cannot_write(path: Option<&Path>) -> String {
        format!("cannot write {}", path.unwrap_or(Path::new("-")).display())
    }
}

/// Arithmetic instead of a table, so that the loop is vectorised.
fn append_hex(line: &mut Vec<u8>, octets: &[u8]) {
    let digit = |nibble: u8| nibble + if nibble < 10 { b'0' } else { b'a' - 10 };
    let start = line.len();
    line.resize(start + 2 * octets.len(), 0);
    for (pair, octet) in line[start..].as_chunks_mut().0.iter_mut().zip(octets) {
        *pair = [digit(octet >> 4), digit(octet & 15)];
    }
}

impl Observer for Report<'_> {
    fn pushed(&mut self, engine: &mut Offline, merged: &Merged<'_>) -> Result<()> {
        for event in engine.drain_events() {
            if self.style == Style::Json {
                self.write_line(event, merged.file)?;
            } else {
                self.summary.add(&event);
            }
        }
        if let Some(writer) = &mut self.frames {
            let time = Duration::from_nanos(merged.frame.time);
            let copy = merged.is_copy.then(|| merged.frame.octets.to_vec());
            let mut frames = engine.drain_frames().chain(copy);
            let written = frames.try_for_each(|frame| writer.write(time, &frame));
            written.with_context(|| Self::cannot_write(self.frames_path))?;
        }
        Ok(())
    }

    fn waiting(&mut self) -> Result<()> {
        if let Some(writer) = &mut self.frames {
            let flushed = writer.flush();
            flushed.with_context(|| Self::cannot_write(self.frames_path))?;
        }
        Ok(self.stdout.flush()?)
    }
}
