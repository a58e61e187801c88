//! Takes a folder over from the last process: what did it leave, and can that be trusted?

use super::encode::Encoder;
use super::folder::{Folder, Survey};
use super::format::Status;
use super::load::Plan;
use super::rings::{RingFile, RingHome, RingJournal};
use super::writer::{Backlog, Rings, STAMP_LAG, Writer};
use crate::config::Config;
use crate::memory::mapped::Shape;
use crate::types::{SECOND, Stamp};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

pub fn wall_clock() -> Stamp {
    let time = SystemTime::UNIX_EPOCH.elapsed();
    time.map_or(0, |time| time.as_nanos() as Stamp)
}

/// What recovery needs to know of the machine.
#[derive(Clone)]
pub struct Host {
    /// A folder whose files are in memory.
    pub memory: PathBuf,
    pub boot: u64,
    pub now: Stamp,
}

impl Host {
    pub fn this() -> Self {
        let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let digits = id.chars().filter_map(|digit| digit.to_digit(16)).take(16);
        Self {
            memory: "/dev/shm".into(),
            boot: digits.fold(0, |boot, digit| boot << 4 | u64::from(digit)),
            now: wall_clock(),
        }
    }
}

/// A folder that is ready for a new run.
pub struct Opened {
    pub writer: Writer,
    pub journals: Vec<RingJournal>,
    pub plan: Plan,
    pub not_before: Stamp,
}

/// The most octets of capabilities that one of `streams` streams may make a loader hold.
pub fn dictionary_octets(config: &Config, streams: usize) -> usize {
    (config.limits.capability_memory_mb << 20) / 4 / streams
}

fn ring_shape(config: &Config, rings: usize) -> Shape {
    let by_capacity = ((config.capacity / rings) >> 14).clamp(16, 64);
    let megabytes = config.journal.ring_mb.map_or(by_capacity, |mb| mb as usize);
    Shape { rings, size: megabytes << 20 }
}

/// What the last process left in memory, and why the folder may lack changes even with that.
fn inherit(
    last: &Status,
    left: &[(u64, RingFile)],
    host: &Host,
) -> (Option<Rings>, Option<&'static str>) {
    let mut inherited = None;
    let mut cause = None;
    for (run, file) in left {
        let Some(rings) = file.rings().map(|ends| Rings { run: *run, ends }) else {
            continue;
        };
        if rings.run == last.run && last.boot == host.boot {
            inherited = Some(rings);
        } else if rings.used() > 0.0 {
            cause = Some("an earlier process could not write to the folder");
        }
    }
    let cause = match &inherited {
        Some(rings) if rings.overran() => Some("the journal was overrun before the crash"),
        None if last.run != 0 && last.boot != host.boot => {
            Some("the machine went down without a clean stop")
        }
        None if last.run != 0 => Some("there was no clean stop, and the journal's rings are gone"),
        _ => cause,
    };
    (inherited, cause)
}

fn long_gap(last: &Status, config: &Config, host: &Host) -> Option<String> {
    let (gap, limit) = (host.now.abs_diff(last.seen), config.journal.max_gap_s);
    let what = if host.now < last.seen {
        "the clock was set back by"
    } else {
        "the appliance was away for"
    };
    let seconds = gap / SECOND;
    (gap > limit.saturating_mul(SECOND))
        .then(|| format!("{what} {seconds} s, and journal.max_gap_s is {limit}"))
}

/// Its time does not grow with the state. A disk that cannot be written is no error here.
pub fn open(
    folder: &Arc<Folder>,
    survey: Survey,
    home: &RingHome,
    config: &Config,
    workers: usize,
    host: &Host,
) -> io::Result<Opened> {
    // `seen` moves on only once workers run, so that failing starts cannot hide a long gap.
    let last = survey.status.unwrap_or(Status { seen: host.now, ..Status::default() });
    let left = home.left_behind();
    let (mut inherited, cause) = inherit(&last, &left, host);
    let newest = match &inherited {
        Some(rings) => last.newest.max(rings.newest()),
        None if last.run != 0 => last.newest.saturating_add(STAMP_LAG),
        None => last.newest,
    };
    let cause =
        (survey.loss.clone()).or(cause.map(String::from)).or_else(|| long_gap(&last, config, host));

    let run = RandomState::new().hash_one(host.now) | 1;
    let (ring_file, ends) = home.create(run, ring_shape(config, workers))?;
    let (producers, ends): (Vec<_>, _) = ends.into_iter().unzip();
    let status = Status {
        run,
        boot: host.boot,
        newest: newest.max(host.now),
        snapshot: survey.snapshot.number,
        ..last
    };
    let number = survey.next_number;
    let mut writer = Writer::new(folder.clone(), Rings { run, ends }, status, number);
    writer.ring_file = ring_file;
    writer.snapshot = survey.snapshot;
    writer.backlog = Backlog {
        files: survey.journals.len() as u64,
        octets: survey.journals.values().map(|found| found.len).sum(),
    };

    let mut salvaged = Vec::new();
    if let Some(rings) = &mut inherited {
        rings.peek(number, &mut salvaged);
    }
    let is_empty = survey.snapshot.number == 0 && survey.journals.is_empty() && salvaged.is_empty();
    let mut doubt = writer.status.doubt * Stamp::from(writer.in_doubt());
    if let Some(cause) = cause.filter(|_| !is_empty || survey.loss.is_some()) {
        log::warn!("state: {cause}; what is loaded is not supplied until the core confirms it");
        writer.raise_doubt();
        doubt = Stamp::MAX;
    }
    if let Some(rings) = inherited.as_mut().filter(|_| !salvaged.is_empty()) {
        let octets = salvaged.len();
        log::info!("state: the last process crashed; its rings held {octets} more octets");
        // The page cache outlives another crash, and a power loss puts all in doubt anyway.
        match writer.append(&salvaged) {
            Ok(()) => rings.release(),
            Err(_) => writer.raise_doubt(),
        }
    }
    // A failure comes again with the first commit, which raises the alarm.
    if writer.sync_status().is_ok() {
        left.into_iter().for_each(|(_, file)| file.remove());
    }

    let journal = |ring| {
        let encoder = Encoder::new(dictionary_octets(config, workers));
        RingJournal::new(ring, encoder, writer.epoch.clone())
    };
    Ok(Opened {
        journals: producers.into_iter().map(journal).collect(),
        not_before: writer.status.newest.max(writer.status.doubt),
        plan: Plan { survey, salvaged, doubt, has_stopped_cleanly: last.run == 0 },
        writer,
    })
}
