//! Runs the engine so that callgrind can count its instructions apart from the generator's.
//!
//! Each part's turns go through a function of its own in [`measured`], and nothing else does.

use super::busy_hour::{BusyHour, Model, Phase};
use super::gb::{Gb, mixed_peers};
use super::in_process::InProcess;
use super::{FrameKind, Pace, Population, Script, Side, Sink, Tally, Traffic, Wire, drive};
use crate::capture::Writer;
use crate::config::Config;
use crate::runtime::BURST;
use crate::types::Stamp;
use anyhow::{Result, ensure};
use serde::Serialize;
use std::collections::{BTreeMap, VecDeque};
use std::{fs::File, io::BufWriter, path::Path, time::Duration};

/// A worker that has 10 M subscribers' busy hour to carry gets two bursts in about this time.
const TURN_TIME: Stamp = 100_000;
const WINDOW: usize = 6 * BURST;
const SUBSCRIBERS: u32 = 4000;
const ASSOCIATIONS: u16 = 800;
/// Few enough that phones share each, as they do in a large network.
const CAPABILITIES: u32 = 200;
/// Procedures before the measure, and in it.
const WARM_UP: u64 = 8000;
const PROCEDURES: u64 = 10_000;
const GB_FRAMES: u64 = 20_000;

type Turn = fn(&mut InProcess);
/// A function of [`measured`], with its name.
type Part = (&'static str, Turn);

macro_rules! parts {
    ($($name:ident),*; $($kind:ident => $function:ident),*) => {
        mod measured {
            $(parts!(@function $name);)*
            $(parts!(@function $function);)*
        }

        fn part_of(kind: FrameKind) -> Part {
            match kind {
                $(FrameKind::$kind => (stringify!($function), measured::$function),)*
            }
        }
    };
    (@function $name:ident) => {
        #[inline(never)]
        pub fn $name(appliance: &mut crate::load::in_process::InProcess) {
            appliance.turn();
            // Keeps the functions from being merged, and the call from becoming a jump.
            std::hint::black_box(stringify!($name));
        }
    };
}

parts! {
    busy_hour, gb_answer, gb_mixed;
    Sack => sack,
    Heartbeat => heartbeat,
    InitialUeMessage => initial_ue_message,
    NasTransport => nas_transport,
    SetupToFill => setup_to_fill,
    SetupNotToFill => setup_not_to_fill,
    SetupWithCapability => setup_with_capability,
    SetupResponse => setup_response,
    Indication => indication,
    PagingToFill => paging_to_fill,
    PagingNotToFill => paging_not_to_fill,
    PathSwitch => path_switch,
    Release => release,
    Other => other
}

/// What went through one of the functions.
#[derive(Debug, Default, Serialize)]
pub struct Measured {
    pub frames: u64,
    /// Of the messages that could be filled or answered, the share that were.
    pub filled: Option<f64>,
    /// The number that were.
    pub supplied: Option<u64>,
}

pub type Report = BTreeMap<&'static str, Measured>;

/// How frames reach the engine.
#[derive(Clone, Copy)]
enum Feed {
    Unmeasured,
    /// As they come.
    Mixed(Part),
    /// In bursts of one kind, which keep each association's order.
    Sorted,
}

/// Gives the engine one turn at each call, so that its bursts are full.
struct Meter {
    appliance: InProcess,
    feed: Feed,
    kind: FrameKind,
    unsorted: VecDeque<(FrameKind, Side, u32, Vec<u8>)>,
    report: Report,
    captures: Vec<Writer<BufWriter<File>>>,
    written: u32,
    error: Option<std::io::Error>,
}

impl Meter {
    fn new(config: &Config) -> Result<Self> {
        let mut appliance = InProcess::new(config)?;
        appliance.turn_time = TURN_TIME;
        Ok(Self {
            appliance,
            feed: Feed::Unmeasured,
            kind: FrameKind::Other,
            unsorted: VecDeque::new(),
            report: Report::new(),
            captures: Vec::new(),
            written: 0,
            error: None,
        })
    }

    /// Queues a burst of the kind of which most frames are first in their flow.
    fn queue_one_kind(&mut self) -> Part {
        let mut first_in_flow = BTreeMap::new();
        let mut is_first = |&(kind, side, flow, _): &(FrameKind, Side, u32, _)| {
            let run = first_in_flow.entry((side as u8, flow)).or_insert(Some(kind));
            run.take_if(|first| *first != kind);
            run.is_some()
        };
        let eligible: Vec<bool> = self.unsorted.iter().map(&mut is_first).collect();
        let mut counts = BTreeMap::<FrameKind, usize>::new();
        for (frame, _) in self.unsorted.iter().zip(&eligible).filter(|(_, eligible)| **eligible) {
            *counts.entry(frame.0).or_default() += 1;
        }
        let most = counts.into_iter().max_by_key(|&(_, count)| count).unwrap_or_default().0;

        let (mut eligible, mut room) = (eligible.into_iter(), BURST);
        self.unsorted.retain(|(kind, side, flow, frame)| {
            let goes = eligible.next() == Some(true) && *kind == most && room > 0;
            if goes {
                self.appliance.push(*side, *flow, frame);
                room -= 1;
            }
            !goes
        });
        part_of(most)
    }

    fn run(&mut self, feed: Feed, traffic: &mut impl Traffic, count: u64) -> Result<Tally> {
        self.feed = feed;
        let outcome = drive(traffic, self, &Pace { window: WINDOW, ..Pace::count(count) });
        ensure!(outcome.is_clean(), "a frame was lost or came back wrong: {outcome:?}");
        Ok(outcome.tally)
    }

    /// Closes the capture that was opened last.
    fn close_capture(&mut self) -> Result<()> {
        self.captures.pop().map(Writer::finish).transpose()?;
        Ok(self.error.take().map_or(Ok(()), Err)?)
    }

    /// Notes how many of a part's messages were supplied, out of how many.
    fn note_supplied(&mut self, part: &'static str, supplied: u64, of: u64) {
        let measured = self.report.entry(part).or_default();
        (measured.supplied, measured.filled) = (Some(supplied), Some(supplied as f64 / of as f64));
    }
}

impl Sink for Meter {
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        self.written += 1;
        for capture in &mut self.captures {
            let time = Duration::from_nanos(TURN_TIME / (2 * BURST as u64)) * self.written;
            self.error = self.error.take().or(capture.write(time, frame).err());
        }
        match self.feed {
            Feed::Sorted => self.unsorted.push_back((self.kind, side, flow, frame.to_vec())),
            _ => self.appliance.push(side, flow, frame),
        }
    }

    fn announce(&mut self, kind: FrameKind) {
        self.kind = kind;
    }
}

impl Wire for Meter {
    fn flush(&mut self) {}

    fn receive(&mut self, each: impl FnMut(Side, &[u8])) -> usize {
        let (name, turn) = match self.feed {
            Feed::Unmeasured => return self.appliance.receive(each),
            Feed::Mixed(part) => part,
            Feed::Sorted => self.queue_one_kind(),
        };
        self.report.entry(name).or_default().frames += self.appliance.take_bursts() as u64;
        turn(&mut self.appliance);
        self.appliance.transmit(each)
    }
}

/// Measures the busy hour's mix, and with `by_kind` then each kind of frame.
///
/// In `captures` it writes what entered the engine: `before.pcap` up to the mix, `whole.pcap` with it.
pub fn busy_hour(by_kind: bool, captures: Option<&Path>) -> Result<Report> {
    let model = Model { capabilities: CAPABILITIES, ..Model::new(SUBSCRIBERS, ASSOCIATIONS) };
    let mut network = BusyHour::new(model, WINDOW, 1);
    let mut meter = Meter::new(&Config { capacity: 100_000, ..Config::default() })?;
    for path in
        captures.iter().flat_map(|at| ["whole.pcap", "before.pcap"].map(|name| at.join(name)))
    {
        meter.captures.push(Writer::new(BufWriter::new(File::create(path)?))?);
    }
    for phase in [Phase::Setup, Phase::Teach, Phase::Mix] {
        network.enter(phase);
        let count = if phase == Phase::Mix { WARM_UP } else { network.length(phase) };
        meter.run(Feed::Unmeasured, &mut network, count)?;
    }
    meter.close_capture()?;

    let mixed = Feed::Mixed(("busy_hour", measured::busy_hour));
    let [s1, n2] = meter.run(mixed, &mut network, PROCEDURES)?.fills;
    let all = s1.setups + n2.setups + s1.pages + n2.pages;
    meter.note_supplied("busy_hour", all.filled, all.fillable);
    meter.close_capture()?;

    if by_kind {
        let [s1, n2] = meter.run(Feed::Sorted, &mut network, PROCEDURES)?.fills;
        for (kind, filled) in [
            (FrameKind::SetupToFill, s1.setups + n2.setups),
            (FrameKind::PagingToFill, s1.pages + n2.pages),
        ] {
            meter.note_supplied(part_of(kind).0, filled.fillable_filled, filled.fillable);
        }
    }
    Ok(meter.report)
}

/// Measures Gb requests alone, and then the mixed traffic of a deployment.
pub fn gb() -> Result<Report> {
    let population = Population::new(10_000, 32);
    let mut config = Config { capacity: 100_000, ..Config::default() };
    let alone = |script| Gb::new(population, script, 1);
    let mut report = gb_part(("gb_answer", measured::gb_answer), &config, population, alone)?;

    config.gb.peers = mixed_peers().collect();
    let mixed = |script| Gb::mixed(population, script, 1);
    report.append(&mut gb_part(("gb_mixed", measured::gb_mixed), &config, population, mixed)?);
    Ok(report)
}

fn gb_part(
    part: Part,
    config: &Config,
    population: Population,
    traffic: impl Fn(Script) -> Gb,
) -> Result<Report> {
    let mut meter = Meter::new(config)?;
    let mut teaching = traffic(Script::Teach);
    for uplink in teaching.first_uplinks() {
        meter.appliance.push(Side::Ran, 0, &uplink);
    }
    meter.appliance.receive(|_, _| {});
    meter.run(Feed::Unmeasured, &mut teaching, population.count.into())?;
    let mut asking = traffic(Script::Ask { updates: 0.0 });
    meter.run(Feed::Unmeasured, &mut asking, GB_FRAMES / 10)?;
    let Tally { answered, unanswered, .. } =
        meter.run(Feed::Mixed(part), &mut asking, GB_FRAMES)?;
    ensure!(unanswered == 0, "{unanswered} requests went unanswered");
    meter.note_supplied(part.0, answered, answered + unanswered);
    Ok(meter.report)
}
