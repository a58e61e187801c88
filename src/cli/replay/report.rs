//! What a replay puts out: events or a summary, and the frames that would leave.

use super::feed::Observer;
use super::is_standard_stream;
use super::summary::Summary;
use crate::capture::Writer;
use crate::engine::Event;
use crate::runtime::Offline;
use anyhow::{Context, Result};
use serde::Serialize;
use std::fs::File;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::Path;
use std::time::Duration;

const BUFFER: usize = 64 * 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Summary,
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
    /// The current capture's name, where there are several.
    file: Option<String>,
    frames_path: Option<&'a Path>,
    frames: Option<Writer<BufWriter<Box<dyn Write>>>>,
}

impl<'a> Report<'a> {
    pub fn new(style: Style, names_files: bool, frames_path: Option<&'a Path>) -> Self {
        Self {
            style,
            stdout: BufWriter::with_capacity(BUFFER, io::stdout().lock()),
            line: Vec::new(),
            summary: Summary::default(),
            file: names_files.then(String::new),
            frames_path,
            frames: None,
        }
    }

    pub fn finish(mut self, engine: &mut Offline, frames: u64) -> Result<()> {
        if self.style == Style::Summary {
            self.summary.print(&engine.records(), &engine.counters(), frames, &mut self.stdout)?;
        }
        self.waiting()
    }

    /// The capability is most of a line, and serde would make its hex a character at a time.
    fn write_line(&mut self, mut event: Event) -> io::Result<()> {
        let (capability, line) = (event.capability.take(), &mut self.line);
        let fields = Line { file: self.file.as_deref(), event: &event };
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
    fn opened(&mut self, file: &Path) -> Result<()> {
        if let Some(name) = &mut self.file {
            *name = file.display().to_string();
        }
        // Not before now, so that swapped arguments do not overwrite a capture with nothing.
        if let (Some(path), None) = (self.frames_path, &self.frames) {
            let sink: Box<dyn Write> = if is_standard_stream(path) {
                Box::new(io::stdout())
            } else {
                Box::new(File::create(path).with_context(|| Self::cannot_write(Some(path)))?)
            };
            self.frames = Some(Writer::new(BufWriter::with_capacity(BUFFER, sink))?);
        }
        Ok(())
    }

    fn pushed(&mut self, engine: &mut Offline, time: Duration) -> Result<()> {
        for event in engine.drain_events() {
            if self.style == Style::Json {
                self.write_line(event)?;
            } else {
                self.summary.add(&event);
            }
        }
        if let Some(writer) = &mut self.frames {
            let mut frames = engine.drain_frames();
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
