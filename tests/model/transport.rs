//! Calls between two windowed SCTP ends, through the engine, on paths that misbehave.
//!
//! Every message must arrive once and in order: as it was sent, or with its phone's capability.

use crate::ap::{self, Ap, Ie};
use crate::appliance::{Appliance, Pace};
use crate::endpoint::{Counts, Endpoint, chunk};
use crate::frames::{self, Path, Reassembly};
use crate::nas::{Nas, Security};
use crate::script::{Temporary, Tunnel};
use capcache::config::Config;
use capcache::types::{SECOND, Stamp, System};
use fastrand::Rng;
use std::collections::{BTreeMap, VecDeque};

const MILLISECOND: Stamp = SECOND / 1000;
const PHONES: u8 = 24;
const CALLS: u32 = 16;
const LARGEST_CAPABILITY: usize = 12_000;
/// By side: the core's, then the radio node's.
const TAGS: [u32; 2] = [0xc0c0_0001, 0x0a0a_0001];

#[derive(Clone, Copy, Debug)]
struct Conditions {
    buffer: usize,
    /// How long the radio node's application takes over each message.
    reading: Stamp,
    /// Of a thousand frames, on each side of the appliance. As many are repeated.
    loss: u16,
    jitter: Stamp,
    drops_fragments: bool,
    /// There are two paths, and the first fails at times.
    second_path: bool,
    /// The appliance loses its memory at times, after an outage or a bypass.
    restarts: bool,
}

const CALM: Conditions = Conditions {
    buffer: 106_496,
    reading: 2 * MILLISECOND,
    loss: 0,
    jitter: 0,
    drops_fragments: false,
    second_path: false,
    restarts: false,
};

struct Phone {
    capability: Vec<u8>,
    security: Security,
    calls: u32,
}

/// What a message asks of its receiver.
#[derive(Clone, Debug)]
enum Meaning {
    Nothing,
    Request { phone: u8, updates: bool },
    Setup { phone: u8, updates: bool },
    Response(u8),
    Release(u8),
}

enum Event {
    Call(u8),
    AtAppliance {
        uplink: bool,
        frame: Vec<u8>,
    },
    AtPeer {
        uplink: bool,
        frame: Vec<u8>,
    },
    /// The radio node has dealt with a message.
    Ready,
    Stop {
        bypass: bool,
    },
    Start,
    FirstPath {
        works: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    InLine,
    Bypassed,
    Down,
}

#[derive(Clone, Copy, Debug, Default)]
struct Outcome {
    setups: u32,
    filled: u32,
    core: Counts,
    radio: Counts,
}

/// Each array is by side: the core, then the radio node.
struct Link {
    system: System,
    conditions: Conditions,
    rng: Rng,
    now: Stamp,
    events: BTreeMap<(Stamp, u64), Event>,
    scheduled: u64,
    appliance: Appliance,
    presence: Presence,
    first_path_works: bool,
    radio_is_busy: bool,
    ends: [Endpoint; 2],
    fragments: [Reassembly; 2],
    /// What each side has written and the other has not read.
    unread: [VecDeque<(Vec<u8>, Meaning)>; 2],
    phones: Vec<Phone>,
    finished: u8,
    outcome: Outcome,
}

fn new_appliance(rng: &mut Rng) -> Appliance {
    Appliance::new(Config::default(), rng.usize(1..=4), Pace::Calm, rng.u64(..))
}

fn new_capability(rng: &mut Rng) -> Vec<u8> {
    let mut capability =
        vec![0; if rng.bool() { rng.usize(50..1200) } else { rng.usize(50..LARGEST_CAPABILITY) }];
    rng.fill(&mut capability);
    capability
}

impl Link {
    fn new(system: System, conditions: Conditions, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (ppid, first_tsn) = (frames::ppid(system == System::FiveGs), !rng.u32(..1000));
        let phone = |_| Phone {
            capability: new_capability(&mut rng),
            security: Security { key_set: rng.u8(..7), count: rng.u8(..) },
            calls: 0,
        };
        let mut link = Self {
            system,
            conditions,
            phones: (0..PHONES).map(phone).collect(),
            appliance: new_appliance(&mut rng),
            rng,
            now: SECOND,
            events: BTreeMap::new(),
            scheduled: 0,
            presence: Presence::InLine,
            first_path_works: true,
            radio_is_busy: false,
            ends: [(); 2].map(|()| Endpoint::new(ppid, conditions.buffer, first_tsn)),
            fragments: Default::default(),
            unread: Default::default(),
            finished: 0,
            outcome: Outcome::default(),
        };
        link.shake_hands(first_tsn);
        link.write(Ap::SetupRequest, &[Ie::RadioNode(0), Ie::SupportedArea(0)], Meaning::Nothing);
        link.write(Ap::SetupResponse, &[Ie::ServedNode(0)], Meaning::Nothing);
        (0..PHONES).for_each(|phone| link.schedule(SECOND, Event::Call(phone)));
        if conditions.restarts {
            link.schedule(4 * SECOND, Event::Stop { bypass: seed.is_multiple_of(2) });
        }
        if conditions.second_path {
            link.schedule(3 * SECOND, Event::FirstPath { works: false });
        }
        link
    }

    fn frame(&self, uplink: bool, path: usize, tag: u32, chunks: &[u8]) -> Vec<u8> {
        let number = if self.conditions.second_path { 8 * (path % 2) as u8 } else { 0 };
        let path = Path { ran: number, node: number };
        frames::sctp(path, uplink, 0, self.system == System::FiveGs, tag, chunks)
    }

    fn shake_hands(&mut self, first_tsn: u32) {
        let init = |kind, side: usize| {
            let mut words = vec![TAGS[side], self.conditions.buffer as u32, 2 << 16 | 2, first_tsn];
            if self.conditions.second_path {
                words.extend([5 << 16 | 8, u32::from_be_bytes([10, 2 - side as u8, 0, 9])]);
            }
            words.extend([7 << 16 | 8, 0].into_iter().filter(|_| side == 0));
            chunk(kind, 0, &words.into_iter().flat_map(u32::to_be_bytes).collect::<Vec<_>>())
        };
        let packets = [
            (true, 0, init(1, 1)),
            (false, TAGS[1], init(2, 0)),
            (true, TAGS[0], chunk(10, 0, &[0; 4])),
            (false, TAGS[1], chunk(11, 0, &[])),
        ];
        for (uplink, tag, chunks) in packets {
            self.appliance.push(uplink, self.frame(uplink, 0, tag, &chunks));
        }
        self.appliance.out.to_core.clear();
        self.appliance.out.to_ran.clear();
    }

    fn schedule(&mut self, delay: Stamp, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    fn run(mut self) -> Result<Outcome, String> {
        while self.finished < PHONES || self.unread.iter().any(|unread| !unread.is_empty()) {
            let timers = self.ends.iter().filter_map(Endpoint::next_timer);
            let next = self.events.first_key_value().map(|((time, _), _)| *time);
            self.now = timers.chain(next).min().ok_or("the association has stalled")?;
            if next == Some(self.now) {
                let (_, event) = self.events.pop_first().unwrap();
                self.handle(event)?;
            }
            for uplink in [false, true] {
                let side = usize::from(uplink);
                while let Some(chunks) = self.ends[side].transmit(self.now) {
                    let frame = self.frame(uplink, self.ends[side].path, TAGS[1 - side], &chunks);
                    self.carry(frame, |frame| Event::AtAppliance { uplink, frame });
                }
            }
            if self.ends.iter().any(Endpoint::has_aborted) || self.now > 3600 * SECOND {
                return Err("the association has aborted, or makes no progress".into());
            }
        }
        Ok(Outcome { core: self.ends[0].counts, radio: self.ends[1].counts, ..self.outcome })
    }

    /// A frame crosses the network on one side of the appliance.
    fn carry(&mut self, frame: Vec<u8>, arrival: impl Fn(Vec<u8>) -> Event) {
        let Conditions { loss, jitter, drops_fragments, .. } = self.conditions;
        let on_first_path = frame[29] == 1;
        if on_first_path && !self.first_path_works || drops_fragments && frames::is_fragment(&frame)
        {
            return;
        }
        let copies =
            1 + u8::from(self.rng.u16(..1000) < loss) - u8::from(self.rng.u16(..1000) < loss);
        for _ in 0..copies {
            let delay = MILLISECOND + self.rng.u64(..=jitter);
            self.schedule(delay, arrival(frame.clone()));
        }
    }

    fn handle(&mut self, event: Event) -> Result<(), String> {
        match event {
            Event::Call(phone) => self.call(phone),
            Event::AtAppliance { uplink, frame } => self.pass_appliance(uplink, frame),
            Event::AtPeer { uplink, frame } => return self.arrive(uplink, &frame),
            Event::Ready => {
                self.radio_is_busy = false;
                return self.read(false);
            }
            Event::Stop { bypass } => {
                self.presence = if bypass { Presence::Bypassed } else { Presence::Down };
                let pause = self.rng.u64(..2 * SECOND);
                self.schedule(pause, Event::Start);
            }
            Event::Start => {
                (self.presence, self.appliance) = (Presence::InLine, new_appliance(&mut self.rng));
                let (pause, bypass) = (self.rng.u64(5 * SECOND..30 * SECOND), self.rng.bool());
                self.schedule(pause, Event::Stop { bypass });
            }
            Event::FirstPath { works } => {
                self.first_path_works = works;
                let pause = self.rng.u64(SECOND..8 * SECOND);
                self.schedule(pause, Event::FirstPath { works: !works });
            }
        }
        Ok(())
    }

    fn pass_appliance(&mut self, uplink: bool, frame: Vec<u8>) {
        let left = match self.presence {
            Presence::Down => Vec::new(),
            Presence::Bypassed => vec![frame],
            Presence::InLine => {
                self.appliance.advance_to(self.now);
                self.appliance.push(uplink, frame);
                let out = &mut self.appliance.out;
                out.spent.clear();
                let left = std::mem::take(if uplink { &mut out.to_core } else { &mut out.to_ran });
                assert!(!left.is_empty() && out.to_core.is_empty() && out.to_ran.is_empty());
                left
            }
        };
        for frame in left {
            assert!(frame.len() <= 1514);
            self.carry(frame, |frame| Event::AtPeer { uplink, frame });
        }
    }

    fn arrive(&mut self, uplink: bool, frame: &[u8]) -> Result<(), String> {
        let receiver = usize::from(!uplink);
        let Some(packet) = self.fragments[receiver].add(frame) else { return Ok(()) };
        self.ends[receiver].receive(frames::checked_chunks(&packet, TAGS[receiver]), self.now);
        self.read(uplink)
    }

    fn read(&mut self, uplink: bool) -> Result<(), String> {
        let (sender, receiver) = (usize::from(uplink), usize::from(!uplink));
        while uplink || !self.radio_is_busy {
            let Some(message) = self.ends[receiver].read(self.now) else { break };
            if !uplink {
                self.radio_is_busy = true;
                self.schedule(self.conditions.reading, Event::Ready);
            }
            let (sent, meaning) = self.unread[sender].pop_front().ok_or("a message too many")?;
            let filled = message != sent;
            let allowed = |phone: u8| {
                let capability = &self.phones[usize::from(phone)].capability;
                message == ap::enriched(self.system, &sent, false, capability)
            };
            if filled
                && !matches!(meaning, Meaning::Setup { phone, updates: false } if allowed(phone))
            {
                return Err(format!(
                    "{meaning:?} arrived changed, at {} ms",
                    self.now / MILLISECOND
                ));
            }
            self.react(meaning, filled);
        }
        Ok(())
    }

    fn write(&mut self, ap: Ap, ies: &[Ie], meaning: Meaning) {
        let (side, message) = (usize::from(ap.is_uplink()), ap.octets(self.system, ies));
        self.ends[side].write(&message);
        self.unread[side].push_back((message, meaning));
    }

    fn connection_id(&self, phone: u8) -> u16 {
        256 * (1 + self.phones[usize::from(phone)].calls as u16) + u16::from(phone)
    }

    fn write_on_connection(&mut self, phone: u8, ap: Ap, ies: &[Ie], meaning: Meaning) {
        let id = self.connection_id(phone);
        self.write(ap, &[&[Ie::CoreId(id), Ie::RanId(id)], ies].concat(), meaning);
    }

    fn call(&mut self, phone: u8) {
        let guti = Temporary { node: 0, value: 0xc000_0000 + u32::from(phone) };
        let (own, updates) = (&mut self.phones[usize::from(phone)], self.rng.u8(..16) == 0);
        let mut request = Nas::Service(guti);
        if updates {
            own.capability = new_capability(&mut self.rng);
            request = Nas::Update { guti, new_capability: true };
        }
        let five_gs = self.system == System::FiveGs;
        let nas = request.octets(five_gs, true, true, &mut own.security, &mut self.rng);
        let id = self.connection_id(phone);
        let ies = [Ie::RanId(id), Ie::Nas(nas), Ie::Location(0), Ie::STmsi(guti)];
        self.write(Ap::InitialUe, &ies, Meaning::Request { phone, updates });
    }

    fn react(&mut self, meaning: Meaning, filled: bool) {
        match meaning {
            Meaning::Nothing => {}
            Meaning::Request { phone, updates } => {
                let ies = [
                    Ie::CoreNode(0),
                    Ie::Session(Tunnel { gateway: 0, teid: phone + 1 }, None),
                    Ie::Security(0xc000),
                    Ie::MaskedImeisv(0x3512_3456_12ff_ff01),
                ];
                let ies = &ies[usize::from(self.system == System::Eps)..];
                let setup = Meaning::Setup { phone, updates };
                self.write_on_connection(phone, Ap::ContextSetup, ies, setup);
            }
            Meaning::Setup { phone, .. } => {
                self.outcome.setups += 1;
                self.outcome.filled += u32::from(filled);
                if !filled {
                    let report =
                        [Ie::Capability(self.phones[usize::from(phone)].capability.clone())];
                    self.write_on_connection(phone, Ap::Indication, &report, Meaning::Nothing);
                }
                let response = Meaning::Response(phone);
                self.write_on_connection(phone, Ap::ContextSetupResponse, &[], response);
            }
            Meaning::Response(phone) => {
                let ids = [Ie::BothIds(self.connection_id(phone))];
                self.write(Ap::ReleaseCommand, &ids, Meaning::Release(phone));
            }
            Meaning::Release(phone) => {
                self.write_on_connection(phone, Ap::ReleaseComplete, &[], Meaning::Nothing);
                let calls = &mut self.phones[usize::from(phone)].calls;
                *calls += 1;
                // Every fourth call of all phones begins at once.
                let pause = match *calls {
                    CALLS => return self.finished += 1,
                    calls if calls.is_multiple_of(4) => 2 * SECOND - self.now % (2 * SECOND),
                    _ => self.rng.u64(..2 * SECOND),
                };
                self.schedule(pause, Event::Call(phone));
            }
        }
    }
}

/// Plays both systems on each seed. At least `least` percent of the setups must be filled.
fn check(conditions: Conditions, least: u32, holds: impl Fn(&Outcome) -> bool) {
    for seed in crate::seeds().flat_map(|seed| 2 * seed..2 * seed + 2) {
        for system in [System::Eps, System::FiveGs] {
            let result = Link::new(system, conditions, seed).run();
            let name =
                format!("{}, seed {}, {conditions:?}: {result:?}", system.interface(), seed / 2);
            println!("{name}");
            let is_right = |outcome: Outcome| {
                outcome.setups == u32::from(PHONES) * CALLS
                    && 100 * outcome.filled >= least * outcome.setups
                    && holds(&outcome)
            };
            assert!(result.is_ok_and(is_right), "{name}");
        }
    }
}

fn is_unharmed(outcome: &Outcome) -> bool {
    outcome.core.retransmissions + outcome.radio.overruns == 0
}

#[test]
fn bursts_of_large_capabilities_cause_no_retransmission() {
    check(CALM, 55, is_unharmed);
}

#[test]
fn a_small_buffer_is_not_overrun() {
    check(Conditions { buffer: 16_384, ..CALM }, 40, is_unharmed);
}

#[test]
fn a_path_that_drops_fragments_costs_two_timeouts() {
    check(Conditions { drops_fragments: true, ..CALM }, 30, |outcome| outcome.core.timeouts <= 2);
}

#[test]
fn loss_and_reordering() {
    let conditions = Conditions { loss: 10, jitter: 3 * MILLISECOND, ..CALM };
    check(conditions, 15, |outcome| outcome.core.retransmissions > 0);
}

#[test]
fn a_second_path() {
    check(Conditions { second_path: true, ..CALM }, 15, |outcome| {
        outcome.core.timeouts + outcome.radio.timeouts > 0
    });
}

#[test]
fn restarts_of_the_appliance() {
    check(Conditions { restarts: true, ..CALM }, 15, |_| true);
}

#[test]
fn all_at_once() {
    let conditions = Conditions {
        buffer: 16_384,
        loss: 10,
        jitter: 3 * MILLISECOND,
        second_path: true,
        restarts: true,
        ..CALM
    };
    check(conditions, 1, |outcome| outcome.core.retransmissions > 0);
}
