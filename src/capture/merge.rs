//! Several captures as one stream of frames.

use super::census::Census;
use super::copies::{Copies, OTHER_FILE_WINDOW, Sighting};
use super::error::Error;
use super::file::{Capture, Frame, is_standard_stream};
use super::renumber::Renumberer;
use super::signalling::{self, is_ordinary};
use super::survey::Survey;
use crate::wire::ip::Packet;
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

/// How the frames of several files follow each other.
#[derive(Clone, Copy, PartialEq)]
pub enum Sequence {
    ByTime,
    /// File after file, as they are named.
    Concatenated,
}

/// A file that cannot be read at all, by its place among those named.
#[derive(Debug)]
pub struct FileError(pub usize, pub Error);

pub struct Merged<'a> {
    pub frame: Frame<'a>,
    /// The file's place among those named.
    pub file: usize,
    /// The frame's time, moved on if its file is joined to one that ended later.
    pub clock: u64,
    /// Whether the packet is given once more, before or after this.
    pub is_copy: bool,
}

/// Wraps each file as it is opened to be read, for example to count its octets.
type Wrap = Box<dyn Fn(Box<dyn Read>) -> Box<dyn Read>>;

struct Waiting {
    file: usize,
    survey: Survey,
    /// A stream, which cannot be opened twice. Files stay closed until their time comes.
    stream: Option<Capture>,
}

struct Open {
    file: usize,
    survey: Survey,
    capture: Capture,
    lane: u32,
    /// How often its path was named before it.
    naming: usize,
}

pub struct Merge<'a> {
    paths: &'a [PathBuf],
    sequence: Sequence,
    wrap: Wrap,
    /// The next to start is last.
    waiting: Vec<Waiting>,
    /// The first is being read. Each of the others stands at a frame that it has not yet given.
    open: Vec<Open>,
    /// The first has the turn up to this time.
    horizon: u64,
    /// Up to this time, a frame may be one that a file which has ended gave too.
    overlap_until: u64,
    latest: u64,
    lead: u64,
    copies: Copies,
    renumberer: Renumberer,
    pub census: Census,
    /// The frames of the files that have ended, and how many of all frames were copies.
    pub frames: u64,
    pub copy_count: u64,
    pub is_damaged: bool,
    /// For the caller to take and show, each with its file.
    pub warnings: Vec<(usize, String)>,
}

impl<'a> Merge<'a> {
    /// Reads the start of each file, so that one which is no capture fails before any frame.
    pub fn new(paths: &'a [PathBuf], sequence: Sequence, wrap: Wrap) -> Result<Self, FileError> {
        let mut merge = Self {
            paths,
            sequence,
            wrap,
            waiting: Vec::new(),
            open: Vec::new(),
            horizon: 0,
            overlap_until: 0,
            latest: 0,
            lead: 0,
            copies: Copies::default(),
            renumberer: Renumberer::default(),
            census: Census::default(),
            frames: 0,
            copy_count: 0,
            is_damaged: false,
            warnings: Vec::new(),
        };
        for file in (0..paths.len()).rev() {
            match merge.survey(file) {
                Ok(waiting) => merge.waiting.push(waiting),
                Err(damage @ Error::Damaged { .. }) => merge.note_damage(file, &damage),
                Err(error) => return Err(FileError(file, error)),
            }
        }
        if sequence == Sequence::ByTime {
            // Of equal times, `trace9` comes before `trace10`, however they were named.
            merge.waiting.sort_by_key(|waiting| {
                let name = paths[waiting.file].as_os_str();
                std::cmp::Reverse((waiting.survey.start, name.len(), name))
            });
        }
        Ok(merge)
    }

    fn survey(&self, file: usize) -> Result<Waiting, Error> {
        let path = &self.paths[file];
        if !is_standard_stream(path) && path.metadata()?.is_file() {
            let survey = Survey::of(Capture::new(File::open(path)?)?);
            return Ok(Waiting { file, survey, stream: None });
        }
        let mut stream = self.open_file(file)?;
        let survey = stream.preview().map(Survey::of).unwrap_or_default();
        Ok(Waiting { file, survey, stream: Some(stream) })
    }

    fn open_file(&self, file: usize) -> Result<Capture, Error> {
        let path = &self.paths[file];
        let source: Box<dyn Read> = if is_standard_stream(path) {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        Capture::new((self.wrap)(source))
    }

    /// Whether the next frame needs a read, which on a pipe may wait.
    #[inline]
    pub fn is_drained(&self) -> bool {
        self.open.first().is_none_or(|open| open.capture.is_drained())
    }

    /// The next frame of all. Damage ends a file with a warning, and the others go on.
    #[inline]
    pub fn next_frame(&mut self) -> Result<Option<Merged<'_>>, FileError> {
        let has_turn = !self.open.is_empty()
            && self.advance(0)
            && self.open[0].capture.frame().time <= self.horizon;
        if !has_turn && !self.choose()? {
            return Ok(None);
        }
        let Open { file, survey, capture, naming, .. } = &self.open[0];
        let mut frame = capture.frame();
        let clock = frame.time.saturating_add(self.lead);
        self.latest = self.latest.max(clock);
        self.census.offer(frame.octets);

        let overlaps = frame.time.saturating_add(OTHER_FILE_WINDOW) > self.horizon
            || frame.time < self.overlap_until;
        let is_copy = (overlaps || survey.is_doubled)
            && Packet::parse(frame.octets).is_some_and(|packet| {
                signalling::fingerprint(&packet, &survey.made_up_tags, *naming).is_some_and(
                    |fingerprint| {
                        let sighting = Sighting {
                            fingerprint,
                            path: signalling::path(&packet),
                            time: frame.time,
                            file: *file,
                        };
                        self.copies.is_copy(sighting, survey.is_doubled)
                    },
                )
            });
        self.copy_count += u64::from(is_copy);
        let is_sound = is_copy || survey.made_up_tags.is_empty() && is_ordinary(frame.octets);
        if !is_sound && self.renumberer.mend(frame.octets, &survey.made_up_tags).is_some() {
            frame.octets = self.renumberer.frame();
        }
        Ok(Some(Merged { frame, file: *file, clock, is_copy }))
    }

    /// The short way for the frames that follow the last one, where they need no work: copies them to
    /// `buffers`, as far as the clock `until`. Gives their number, and the clock after them.
    #[inline(never)]
    pub fn take_ordinary(&mut self, buffers: &mut [Vec<u8>], until: u64) -> (usize, u64) {
        let mut count = 0;
        if let [Open { survey, capture, .. }] = &mut self.open[..]
            && !survey.is_doubled
            && survey.made_up_tags.is_empty()
            && self.latest >= self.overlap_until
            && self.census.has_begun()
        {
            let (until, mut last) = (
                until.saturating_sub(self.lead).min(self.horizon.saturating_sub(OTHER_FILE_WINDOW)),
                0,
            );
            let mut buffers = buffers.iter_mut();
            count = capture.take_while(|time, frame| {
                let buffer =
                    (time <= until && is_ordinary(frame)).then(|| buffers.next()).flatten();
                let Some(buffer) = buffer else { return false };
                buffer.clear();
                buffer.extend_from_slice(frame);
                last = time;
                true
            });
            self.latest = self.latest.max(last.saturating_add(self.lead));
        }
        (count, self.latest)
    }

    /// Moves an open file to its next frame, or closes it.
    #[inline]
    fn advance(&mut self, place: usize) -> bool {
        let advanced = self.open[place].capture.advance();
        matches!(advanced, Ok(true)) || {
            self.close(place, advanced.err());
            false
        }
    }

    #[cold]
    fn close(&mut self, place: usize, damage: Option<Error>) {
        let Open { file, capture, .. } = self.open.remove(place);
        damage.inspect(|damage| self.note_damage(file, damage));
        let tally = capture.tally();
        self.frames += tally.frames;
        if let count @ 1.. = tally.truncated {
            let text = format!(
                "{count} frames were cut by the snap length; capture whole frames, with -s 0"
            );
            self.warnings.push((file, text));
        }
        for (link, count) in &tally.left_out {
            let text =
                format!("{count} frames of link type {link} hold nothing that capcache reads");
            self.warnings.push((file, text));
        }
        if !self.open.is_empty() {
            self.overlap_until = self.latest.saturating_add(OTHER_FILE_WINDOW);
        }
    }

    fn note_damage(&mut self, file: usize, damage: &Error) {
        self.is_damaged = true;
        self.warnings.push((file, damage.to_string()));
    }

    /// Puts the file with the earliest frame first. False if all have ended.
    #[inline(never)]
    fn choose(&mut self) -> Result<bool, FileError> {
        let time = |open: &Open| open.capture.frame().time;
        let by_time = self.sequence == Sequence::ByTime;
        while let Some(next) = self
            .waiting
            .pop_if(|next| self.open.iter().all(|open| by_time && next.survey.start <= time(open)))
        {
            self.start(next)?;
        }
        let earliest = (0..self.open.len())
            .min_by_key(|&place| (time(&self.open[place]), self.open[place].lane));
        let Some(earliest) = earliest else { return Ok(false) };
        self.open.swap(0, earliest);
        // A file that starts at this very time may hold the same frames, so it is opened first.
        let next_start =
            self.waiting.last().filter(|_| by_time).map(|next| next.survey.start.saturating_sub(1));
        self.horizon = self.open[1..].iter().map(time).chain(next_start).min().unwrap_or(u64::MAX);
        Ok(true)
    }

    fn start(&mut self, Waiting { file, survey, stream }: Waiting) -> Result<(), FileError> {
        let opened = stream.map_or_else(|| self.open_file(file), Ok);
        let mut capture = opened.map_err(|error| FileError(file, error))?;
        let lane = (0..).find(|lane| self.open.iter().all(|open| open.lane != *lane)).unwrap_or(0);
        capture.set_lane(lane);
        if self.sequence == Sequence::Concatenated {
            self.lead = self.latest.saturating_sub(survey.start);
        }
        let naming = self.paths[..file].iter().filter(|path| **path == self.paths[file]).count();
        self.open.push(Open { file, survey, capture, lane, naming });
        self.advance(self.open.len() - 1);
        Ok(())
    }
}
