//! Feeds capture files to an engine: for `replay`, `inventory` and `audit`.

use super::progress;
use crate::capture::{Census, FileError, Merge, Merged, Sequence, is_standard_stream};
use crate::config::Config;
use crate::engine::{Counter, Counters, Outcome};
use crate::runtime::{BURST, Offline};
use crate::types::{Reason, System};
use anyhow::{Context, Result};
use clap::value_parser;
use indicatif::ProgressBar;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The most capture time that one burst spans, in nanoseconds. The engine's timers run in seconds.
const BURST_SPAN: u64 = 100_000_000;

/// How to read captures.
#[derive(clap::Args)]
pub struct Options {
    /// Read the files one after another as named, instead of merging them by time
    #[arg(long)]
    concatenate: bool,
    /// Hold this many subscribers, in place of the configuration's `capacity`
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000_000))]
    capacity: Option<u32>,
    /// Read these UDP ports as Gb too, beside the configuration's `gb.ports`
    #[arg(long = "gb-port", value_name = "PORT", value_delimiter = ',')]
    gb_ports: Vec<u16>,
}

impl Options {
    /// The configuration in `file`, or else `default`, with these options laid over it.
    pub fn config(&self, file: Option<&Path>, default: Config) -> Result<Config> {
        let mut config = file.map(Config::load).transpose()?.unwrap_or(default);
        config.capacity = self.capacity.map_or(config.capacity, |capacity| capacity as usize);
        config.gb.ports.extend(&self.gb_ports);
        Ok(config)
    }
}

/// Follows a run that goes a frame at a time.
pub trait Observer {
    /// The engine has taken a frame, unless that is a copy.
    fn pushed(&mut self, engine: &mut Offline, merged: &Merged<'_>) -> Result<()>;

    /// The next frame may be long in coming.
    fn waiting(&mut self) -> Result<()> {
        Ok(())
    }
}

pub struct Totals {
    pub frames: u64,
    pub damaged: bool,
    /// All that was said on standard error.
    pub warnings: Vec<String>,
}

/// Captures whose starts have been read.
pub struct Inputs<'a> {
    files: &'a [PathBuf],
    config: &'a Config,
    merge: Merge<'a>,
    /// The size of all files, unless one is a stream.
    octets: Option<u64>,
    bar: ProgressBar,
    warnings: Vec<String>,
}

impl<'a> Inputs<'a> {
    /// With `shows_progress`, a terminal gets a bar.
    pub fn open(
        files: &'a [PathBuf],
        options: &Options,
        config: &'a Config,
        shows_progress: bool,
    ) -> Result<Self> {
        let mut total = Some(0);
        for file in files {
            let found = (!is_standard_stream(file)).then(|| fs::metadata(file)).transpose();
            let size = found.with_context(|| name(file))?.filter(|found| found.is_file());
            total = total.zip(size).map(|(total, found)| total + found.len());
        }
        let bar =
            if shows_progress { progress::octets("Reading", total) } else { ProgressBar::hidden() };
        let counted = bar.clone();
        let sequence = if options.concatenate { Sequence::Concatenated } else { Sequence::ByTime };
        let merge =
            Merge::new(files, sequence, Box::new(move |file| Box::new(counted.wrap_read(file))));
        let merge = merge.map_err(|error| named(files, error))?;
        Ok(Self { files, config, merge, octets: total, bar, warnings: Vec::new() })
    }

    /// Whether they are likely to name subscribers on most pages of the engine's index.
    pub fn are_long(&self) -> bool {
        self.octets.is_some_and(|octets| octets / 16 >= self.config.capacity as u64)
    }

    /// Whether `path` is one of the files, under any name.
    pub fn contains(&self, path: &Path) -> bool {
        self.files.iter().any(|file| is_same_file(file, path))
    }

    /// Runs each frame to its end before the next. Damage ends a file with a warning.
    pub fn feed(mut self, engine: &mut Offline, observer: &mut impl Observer) -> Result<Totals> {
        loop {
            if self.merge.is_drained() {
                self.warn_of_files();
                observer.waiting()?;
            }
            let next = self.merge.next_frame().map_err(|error| named(self.files, error))?;
            let Some(merged) = next else { return Ok(self.finish(engine)) };
            if !merged.is_copy {
                engine.push(
                    merged.frame.number,
                    Duration::from_nanos(merged.clock),
                    merged.frame.octets,
                );
            }
            observer.pushed(engine, &merged)?;
        }
    }

    /// Runs the frames in bursts, as a live worker does, with nobody watching.
    pub fn feed_in_bursts(mut self, engine: &mut Offline) -> Result<Totals> {
        let (mut count, mut until, mut clock) = (0, 0, 0);
        while let Some(merged) =
            self.merge.next_frame().map_err(|error| named(self.files, error))?
        {
            if merged.clock > until || count == BURST {
                engine.run_burst(std::mem::take(&mut count), Duration::from_nanos(clock));
                until = merged.clock.saturating_add(BURST_SPAN);
            }
            let buffers = engine.buffers();
            if !merged.is_copy {
                merged.frame.octets.clone_into(&mut buffers[count]);
                count += 1;
            }
            let more;
            (more, clock) = self.merge.take_ordinary(&mut buffers[count..], until);
            count += more;
        }
        engine.run_burst(count, Duration::from_nanos(clock));
        Ok(self.finish(engine))
    }

    fn warn(&mut self, text: String) {
        self.bar.suspend(|| eprintln!("capcache: warning: {text}"));
        self.warnings.push(text);
    }

    fn warn_of_files(&mut self) {
        for (file, text) in std::mem::take(&mut self.merge.warnings) {
            self.warn(format!("{}: {text}", name(&self.files[file])));
        }
    }

    fn finish(mut self, engine: &mut Offline) -> Totals {
        self.bar.finish_and_clear();
        self.warn_of_files();
        if let count @ 1.. = self.merge.copy_count {
            self.warn(format!("{count} frames were captured twice, and count once"));
        }
        let counters = engine.counters();
        let unread = unread_traffic(&self.merge.census, &counters, self.config);
        for text in unread.into_iter().chain(limits_reached(&counters, self.config)) {
            self.warn(text);
        }
        Totals {
            frames: self.merge.frames,
            damaged: self.merge.is_damaged,
            warnings: self.warnings,
        }
    }
}

fn name(file: &Path) -> String {
    if is_standard_stream(file) { "standard input".to_owned() } else { file.display().to_string() }
}

fn named(files: &[PathBuf], FileError(file, error): FileError) -> anyhow::Error {
    anyhow::Error::new(error).context(name(&files[file]))
}

fn unread_traffic(census: &Census, counters: &Counters, config: &Config) -> Option<String> {
    let ports: Vec<_> =
        census.other_gb_ports(&config.gb.ports).iter().map(u16::to_string).collect();
    if !ports.is_empty() {
        let ports = ports.join(",");
        return Some(format!(
            "UDP port {ports} looks like Gb and was not read; add it to gb.ports, or give --gb-port {ports}"
        ));
    }
    let mut outcomes = Outcome::ALL.iter().filter(|&&outcome| outcome != Outcome::Forwarded);
    let is_silent = outcomes
        .all(|&outcome| System::ALL.iter().all(|&system| counters.total(system, outcome) == 0));
    is_silent.then(|| format!("the capture has nothing to read: {}", census.explain_silence()))
}

/// Each limit that made the engine forget something, with the setting that raises it.
fn limits_reached(counters: &Counters, config: &Config) -> impl Iterator<Item = String> {
    let store_full = System::ALL
        .map(|system| counters.events(system, Outcome::Skipped, Some(Reason::StoreFull)));
    let capacity = format!("capacity (now {}), or give --capacity", config.capacity);
    [
        (counters[Counter::RecordsEvicted], "subscriber records", capacity),
        (counters[Counter::ConnectionsEvicted], "UE connections", "limits.connections".into()),
        (counters[Counter::AssociationsEvicted], "SCTP associations", "limits.associations".into()),
        (counters[Counter::ProceduresEvicted], "GMM procedures", "limits.gb_procedures".into()),
        (store_full.iter().sum(), "capabilities", "limits.capability_memory_mb".into()),
    ]
    .into_iter()
    .filter(|(count, ..)| *count > 0)
    .map(|(count, what, setting)| {
        format!(
            "{count} {what} were dropped for lack of room, so less was supplied; raise {setting}"
        )
    })
}

/// Whether writing to `output` would destroy `input`.
pub fn is_same_file(input: &Path, output: &Path) -> bool {
    let identity = |path: &Path, stream: &str| {
        let found =
            fs::metadata(if is_standard_stream(path) { Path::new(stream) } else { path }).ok()?;
        found.is_file().then(|| (found.dev(), found.ino()))
    };
    identity(output, "/dev/stdout")
        .is_some_and(|output| identity(input, "/dev/stdin") == Some(output))
}
