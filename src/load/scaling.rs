//! Ports for a worker that makes its own traffic and checks it, so that no generator's core is needed.

use super::busy_hour::{BusyHour, Model, Phase};
use super::gb::Gb;
use super::in_process::copy_of;
use super::{Population, Script, Side, Sink, Tally, Traffic, ip};
use crate::runtime::{BURST, Ports};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

const GB_CAPABILITY: usize = 32;
const WINDOW: usize = 4 * BURST;
const MOST_SPARE: usize = 32 * BURST;
const SIDES: [Side; 2] = [Side::Ran, Side::Core];

type Frames = Vec<(Side, Vec<u8>)>;

/// What the workers' generators share with each other and with whoever times them.
#[derive(Default)]
pub struct Progress {
    /// Whether they are to ask. Otherwise they only end what they have begun.
    pub asking: AtomicBool,
    /// How many have taught all their subscribers, and have nothing under way.
    pub at_rest: AtomicUsize,
    pub frames: AtomicU64,
    pub answered: AtomicU64,
    /// Requests and fillable context setups that got nothing.
    pub missed: AtomicU64,
    pub wrong: AtomicU64,
    /// For each, the frames of its network that left by another worker.
    strays: Vec<Mutex<Frames>>,
}

impl Progress {
    pub fn new(workers: usize) -> Self {
        Self { strays: (0..workers).map(|_| Mutex::default()).collect(), ..Self::default() }
    }
}

/// Frames on their way in, by side.
#[derive(Default)]
struct Intake {
    queues: [VecDeque<Vec<u8>>; 2],
    spare: Vec<Vec<u8>>,
}

impl Sink for Intake {
    #[inline]
    fn push(&mut self, side: Side, _flow: u32, frame: &[u8]) {
        self.queues[side as usize].push_back(copy_of(frame, &mut self.spare));
    }
}

enum Load {
    /// Its share of the subscribers to teach, and all of them to ask for.
    Gb {
        teacher: Box<Gb>,
        asker: Box<Gb>,
    },
    BusyHour {
        network: Box<BusyHour>,
        phase: Phase,
    },
}

pub struct Generator {
    me: usize,
    load: Load,
    /// The transactions of this phase that have not been started, and those that have not ended.
    unstarted: u64,
    unended: u64,
    is_ready: bool,
    is_at_rest: bool,
    /// Gb requests that have not come back.
    outstanding: u64,
    intake: Intake,
    strays: Vec<Frames>,
    tally: Tally,
    progress: Arc<Progress>,
}

/// The first subscriber of a worker's share, and their number.
fn share(me: usize, workers: usize, subscribers: u32) -> (u32, u32) {
    let [first, end] = [me, me + 1].map(|part| (subscribers as usize * part / workers) as u32);
    (first, end - first)
}

impl Generator {
    /// Keys are spread over all workers, so with two of them half the requests cross a ring.
    pub fn gb(me: usize, subscribers: u32, progress: Arc<Progress>) -> Self {
        let everybody = Population::new(subscribers, GB_CAPABILITY);
        let (first, count) = share(me, progress.strays.len(), subscribers);
        let teacher = Gb::new(Population { first, count, ..everybody }, Script::Teach, 0);
        let asker = Gb::new(everybody, Script::Ask { updates: 0.0 }, me as u64);
        Self::new(
            me,
            Load::Gb { teacher: teacher.into(), asker: asker.into() },
            count.into(),
            progress,
        )
    }

    /// Each worker plays an MME and an AMF of its own, with its share of the phones and associations.
    pub fn busy_hour(
        me: usize,
        subscribers: u32,
        associations: u16,
        progress: Arc<Progress>,
    ) -> Self {
        let workers = progress.strays.len();
        let (first, count) = share(me, workers, subscribers);
        let model =
            Model { first, site: me as u8, ..Model::new(count, associations / workers as u16) };
        let (network, phase) = (Box::new(BusyHour::new(model, WINDOW, me as u64)), Phase::Setup);
        let length = network.length(phase);
        Self::new(me, Load::BusyHour { network, phase }, length, progress)
    }

    fn new(me: usize, load: Load, first_phase: u64, progress: Arc<Progress>) -> Self {
        Self {
            me,
            load,
            unstarted: first_phase,
            unended: first_phase,
            is_ready: false,
            is_at_rest: false,
            outstanding: 0,
            intake: Intake::default(),
            strays: progress.strays.iter().map(|_| Vec::new()).collect(),
            tally: Tally::default(),
            progress,
        }
    }

    /// Goes on to the next phase once this one has ended.
    fn advance(&mut self) {
        self.unended -= std::mem::take(&mut self.tally.completed);
        if self.unended > 0 {
            return;
        }
        if let Load::BusyHour { network, phase } = &mut self.load {
            *phase = match phase {
                Phase::Setup => Phase::Teach,
                Phase::Teach => Phase::WarmUp,
                _ => Phase::Mix,
            };
            network.enter(*phase);
            (self.unstarted, self.unended) = (network.length(*phase), network.length(*phase));
            if *phase != Phase::Mix {
                return;
            }
        }
        self.is_ready = true;
    }

    /// Tells whether it has come to rest, or has left it.
    fn note_rest(&mut self, asking: bool) {
        let rests = !asking
            && match &mut self.load {
                Load::Gb { .. } => self.outstanding == 0,
                Load::BusyHour { network, .. } => network.wind_down() == 0,
            };
        if rests && !self.is_at_rest {
            self.publish();
            self.progress.at_rest.fetch_add(1, Relaxed);
        } else if self.is_at_rest && !rests {
            self.progress.at_rest.fetch_sub(1, Relaxed);
        }
        self.is_at_rest = rests;
    }

    fn publish(&mut self) {
        let Tally { frames, answered, unanswered, wrong, fills, .. } =
            std::mem::take(&mut self.tally);
        let setups = fills[0].setups + fills[1].setups;
        let missed = match self.load {
            Load::Gb { .. } => unanswered,
            Load::BusyHour { .. } => setups.fillable - setups.fillable_filled,
        };
        let progress = &self.progress;
        progress.frames.fetch_add(frames, Relaxed);
        progress.answered.fetch_add(answered, Relaxed);
        progress.missed.fetch_add(missed, Relaxed);
        progress.wrong.fetch_add(wrong, Relaxed);
    }

    fn generate(&mut self, asking: bool) {
        let teaching = if self.is_ready { 0 } else { self.unstarted.min(BURST as u64) as usize };
        let Self { intake, tally, .. } = self;
        match &mut self.load {
            Load::Gb { asker, .. } if asking => {
                while intake.queues[0].len() < BURST {
                    let room = BURST - intake.queues[0].len();
                    self.outstanding += asker.send(room, intake, tally) as u64;
                }
            }
            Load::Gb { teacher, .. } if intake.queues[1].len() < BURST => {
                self.unstarted -= teacher.send(teaching, intake, tally) as u64;
            }
            Load::Gb { .. } => {}
            Load::BusyHour { network, .. } => {
                if self.strays.len() > 1 {
                    let strays = &mut self.strays[self.me];
                    strays.append(
                        &mut self.progress.strays[self.me]
                            .lock()
                            .unwrap_or_else(PoisonError::into_inner),
                    );
                    for (side, frame) in strays.drain(..) {
                        network.receive(side, &frame, tally);
                        intake.spare.push(frame);
                    }
                }
                let count = if asking { BURST } else { teaching };
                self.unstarted -= network.send(count, intake, tally) as u64;
            }
        }
    }
}

impl Ports for Generator {
    type Frame = Vec<u8>;

    fn receive(&mut self, port: usize, frames: &mut Vec<Vec<u8>>) {
        if port == 0 {
            let asking = self.is_ready && self.progress.asking.load(Relaxed);
            if self.is_ready {
                self.note_rest(asking);
            } else {
                self.advance();
            }
            // The shared counts are written seldom, so that they do not bounce between cores.
            if self.tally.frames >= 4096 {
                self.publish();
            }
            self.generate(asking);
        }
        let queue = &mut self.intake.queues[port];
        frames.extend(queue.drain(..queue.len().min(BURST)));
    }

    fn send(&mut self, port: usize, frames: &mut Vec<Vec<u8>>) {
        let (side, tally) = (SIDES[port], &mut self.tally);
        match &mut self.load {
            Load::Gb { teacher, asker } => {
                let traffic = if self.is_ready { asker } else { teacher };
                self.outstanding = self.outstanding.saturating_sub(frames.len() as u64);
                frames.iter().for_each(|frame| traffic.receive(side, frame, tally));
                self.intake.spare.append(frames);
            }
            Load::BusyHour { network, .. } => {
                for frame in frames.drain(..) {
                    let owner = if ip::is_ours(&frame) { ip::site(&frame).into() } else { self.me };
                    if let (Some(strays), true) = (self.strays.get_mut(owner), owner != self.me) {
                        strays.push((side, frame));
                    } else {
                        network.receive(side, &frame, tally);
                        self.intake.spare.push(frame);
                    }
                }
                for (strays, shared) in self.strays.iter_mut().zip(&self.progress.strays) {
                    if !strays.is_empty() {
                        shared.lock().unwrap_or_else(PoisonError::into_inner).append(strays);
                    }
                }
            }
        }
        self.intake.spare.truncate(MOST_SPARE);
    }
}
