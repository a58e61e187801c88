//! Feeds capture files to an engine, on one clock.

use super::is_standard_stream;
use crate::capture::{Capture, Error, Tally};
use crate::runtime::Offline;
use anyhow::{Context, Result};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Follows a run.
pub trait Observer {
    /// A capture was opened.
    fn opened(&mut self, _file: &Path) -> Result<()> {
        Ok(())
    }

    /// The engine has taken a frame that was captured at `time`.
    fn pushed(&mut self, _engine: &mut Offline, _time: Duration) -> Result<()> {
        Ok(())
    }

    /// The next frame may be long in coming.
    fn waiting(&mut self) -> Result<()> {
        Ok(())
    }
}

#[derive(Default)]
pub struct Totals {
    pub frames: u64,
    pub damaged: bool,
}

/// Files that exist.
pub struct Inputs<'a>(&'a [PathBuf]);

impl<'a> Inputs<'a> {
    pub fn check(files: &'a [PathBuf]) -> Result<Self> {
        for file in files.iter().filter(|file| !is_standard_stream(file)) {
            fs::metadata(file).with_context(|| name(file))?;
        }
        Ok(Self(files))
    }

    /// Whether `path` is one of the files, under any name.
    pub fn contains(&self, path: &Path) -> bool {
        let identity = |path: &Path, stream: &str| {
            let is_stream = is_standard_stream(path);
            let found = fs::metadata(if is_stream { Path::new(stream) } else { path }).ok()?;
            found.is_file().then(|| (found.dev(), found.ino()))
        };
        identity(path, "/dev/stdout").is_some_and(|out| {
            let mut inputs = self.0.iter().map(|file| identity(file, "/dev/stdin"));
            inputs.any(|input| input == Some(out))
        })
    }

    /// Damage ends a file with a warning, and the run goes on.
    pub fn feed(&self, engine: &mut Offline, observer: &mut impl Observer) -> Result<Totals> {
        let mut totals = Totals::default();
        let mut clock = Clock::default();
        let mut earlier = None;
        for file in self.0 {
            let mut capture = match Capture::open(file) {
                Err(damage @ Error::Damaged { .. }) => {
                    totals.damaged = true;
                    warn(file, damage);
                    continue;
                }
                opened => opened.with_context(|| name(file))?,
            };
            if let Some(earlier) = earlier {
                capture.follow(earlier);
            }
            observer.opened(file)?;
            clock.lead = None;
            loop {
                if capture.is_drained() {
                    observer.waiting()?;
                }
                match capture.next_frame() {
                    Ok(Some(frame)) => {
                        engine.push(frame.number, clock.advance(frame.time), frame.octets);
                        observer.pushed(engine, frame.time)?;
                    }
                    Ok(None) => break,
                    Err(damage) => {
                        totals.damaged = true;
                        warn(file, damage);
                    }
                }
            }
            warn_of_unread_frames(file, capture.tally());
            totals.frames += capture.tally().frames;
            earlier = Some(capture);
        }
        Ok(totals)
    }
}

/// The engine's time, which never runs backwards.
#[derive(Default)]
struct Clock {
    now: Duration,
    /// How far it is ahead of the current file, if that starts before the last one ended.
    lead: Option<Duration>,
}

impl Clock {
    fn advance(&mut self, captured: Duration) -> Duration {
        let lead = *self.lead.get_or_insert(self.now.saturating_sub(captured));
        self.now = self.now.max(captured.saturating_add(lead));
        self.now
    }
}

fn name(file: &Path) -> String {
    if is_standard_stream(file) { "standard input".to_owned() } else { file.display().to_string() }
}

fn warn(file: &Path, text: impl std::fmt::Display) {
    eprintln!("capcache: warning: {}: {text}", name(file));
}

fn warn_of_unread_frames(file: &Path, tally: &Tally) {
    if let count @ 1.. = tally.truncated {
        warn(file, format!("{count} frames were cut by the snap length"));
    }
    for (link, count) in &tally.left_out {
        let text = format!("{count} frames of link type {link} hold nothing that capcache reads");
        warn(file, text);
    }
}
