//! Plays all subscribers' scripts through an appliance, and checks what it supplies and stores.

use crate::appliance::{Appliance, Pace};
use crate::frames::{self, Association, Path};
use crate::script::{
    Core, FORGED, Hazard, Message, NARROWBAND, Network, SUBSCRIBERS, Script, Step, Subscriber,
    octets,
};
use crate::{ap, bssgp, gb_life, ue_life};
use capcache::cache::Flags;
use capcache::config::Config;
use capcache::types::{RADIO, SECOND, System};
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

const IMPOSTORS: usize = 2;
const ROUNDS: usize = 40;
/// The label of a packet that has only a SACK.
const NOBODY: u16 = u16::MAX;

/// How often something was supplied, and how often it was wanted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rate(u32, u32);

impl Rate {
    pub fn percent(self) -> u32 {
        100 * self.0 / self.1.max(1)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub lives: u32,
    pub radio: Rate,
    pub paging: Rate,
    /// Records that have followed another phone than their IMSI's through hidden GUTIs.
    pub misnamed: Rate,
}

struct Actor {
    who: Subscriber,
    steps: VecDeque<Step>,
    /// The message that is inside the appliance, and its frame.
    sent: Option<(Message, Vec<u8>)>,
    supplied: bool,
}

pub struct World<'a> {
    core: Core,
    pub appliance: Appliance,
    actors: Vec<Actor>,
    associations: BTreeMap<Path, Association>,
    tally: &'a mut Tally,
    /// What has happened, for the report of a failure.
    pub log: Vec<String>,
}

impl<'a> World<'a> {
    pub fn new(
        network: Network,
        workers: usize,
        pace: Pace,
        seed: u64,
        tally: &'a mut Tally,
    ) -> Self {
        let mut core = Core {
            network,
            rng: Rng::with_seed(!seed),
            leases: BTreeSet::new(),
            abandoned: BTreeSet::new(),
            traces: Vec::new(),
        };
        let actor = |number| Actor {
            who: core.new_subscriber(number),
            steps: VecDeque::new(),
            sent: None,
            supplied: false,
        };
        Self {
            actors: (0..SUBSCRIBERS + IMPOSTORS).map(actor).collect(),
            core,
            appliance: Appliance::new(Config::default(), workers, pace, seed),
            associations: BTreeMap::new(),
            tally,
            log: Vec::new(),
        }
    }

    pub fn run(&mut self) -> Result<(), String> {
        self.tally.lives += SUBSCRIBERS as u32;
        let network = self.core.network;
        if network.system != System::Gprs && !network.has(Hazard::SetupsNotSeen) {
            let Actor { who, steps, .. } = &mut self.actors[0];
            ue_life::set_up_links(&mut Script { core: &mut self.core, who, steps });
            self.play_until_all_pause()?;
        }
        for round in 0..ROUNDS {
            self.log.push(format!("round {round}"));
            self.write_scripts();
            self.play_until_all_pause()?;
            self.acknowledge();
            self.appliance.wait(self.core.rng.u64(SECOND / 5..3 * SECOND));
            self.appliance.out.to_core.clear();
            self.appliance.out.to_ran.clear();
            self.appliance.out.spent.clear();
            if round % 4 == 3 {
                self.check_records()?;
            }
        }
        Ok(())
    }

    fn write_scripts(&mut self) {
        for number in 0..self.actors.len() {
            let victim = self.actors[self.core.rng.usize(..SUBSCRIBERS)].who.clone();
            let Actor { who, steps, .. } = &mut self.actors[number];
            if !steps.is_empty() || number >= SUBSCRIBERS && self.core.rng.bool() {
                continue;
            }
            let on_gb = self.core.network.system == System::Gprs;
            let mut script = Script { core: &mut self.core, who, steps };
            match (number < SUBSCRIBERS, on_gb) {
                (true, true) => gb_life::live(&mut script),
                (true, false) => ue_life::live(&mut script),
                (false, _) => {
                    *script.who = victim;
                    script.who.phone = script.core.new_phone();
                    script.who.phone.capability = FORGED;
                    if on_gb {
                        gb_life::impersonate(&mut script)
                    } else {
                        ue_life::impersonate(&mut script)
                    }
                }
            }
        }
    }

    /// Nobody sends a message before its last one has left the appliance.
    fn play_until_all_pause(&mut self) -> Result<(), String> {
        let mut busy: Vec<usize> = (0..self.actors.len()).collect();
        for _ in 0..10_000 {
            self.core.rng.shuffle(&mut busy);
            busy.retain(|&number| {
                self.actors[number].sent.is_some() || self.core.rng.u8(..4) == 0 || self.act(number)
            });
            if busy.is_empty() {
                return Ok(());
            }
            self.appliance.work();
            for toward_core in [true, false] {
                let out = &mut self.appliance.out;
                let port = if toward_core { &mut out.to_core } else { &mut out.to_ran };
                std::mem::take(port)
                    .into_iter()
                    .try_for_each(|frame| self.arrive(&frame, toward_core))?;
            }
        }
        Err(format!("the frames of {busy:?} never left"))
    }

    /// Takes an actor's next step. False if it pauses.
    fn act(&mut self, number: usize) -> bool {
        let actor = &mut self.actors[number];
        match actor.steps.pop_front() {
            None | Some(Step::Pause) => return false,
            Some(Step::OnMiss(_)) if actor.supplied => {}
            Some(Step::Bypass(message)) => {
                actor.supplied = false;
                self.log.push(format!("#{number} unseen: {}", message.name));
                let frame = self.frame(&message, number);
                let association = self.associations.get_mut(&message.path).unwrap();
                association.receive(message.uplink, frames::sctp_data(&frame).0);
            }
            Some(Step::Send(message) | Step::OnMiss(message)) => {
                let (path, uplink, frame) =
                    (message.path, message.uplink, self.frame(&message, number));
                self.log.push(format!(
                    "#{number} {}/{} {} {}",
                    path.ran,
                    path.node,
                    if uplink { "->" } else { "<-" },
                    message.name
                ));
                self.actors[number].sent = Some((message, frame.clone()));
                self.appliance.push(uplink, frame);
            }
            Some(Step::Api(change)) => {
                self.log.push(format!("#{number} {change:?}"));
                self.appliance.apply(change);
            }
            Some(Step::Free(lease)) => assert!(self.core.leases.remove(&lease)),
        }
        true
    }

    fn frame(&mut self, message: &Message, sender: usize) -> Vec<u8> {
        let (&Message { path, uplink, ref octets, .. }, network) = (message, self.core.network);
        if network.system == System::Gprs {
            return frames::udp(path, uplink, sender as u16, octets);
        }
        let second = network.has(Hazard::TwoAddresses) && path.ran % 2 == 1;
        let new = if second { Association::to_second_address } else { Association::default };
        let association = self.associations.entry(path).or_insert_with(new);
        association.packet(
            path,
            uplink,
            sender as u16,
            network.system == System::FiveGs,
            Some(octets),
        )
    }

    fn arrive(&mut self, frame: &[u8], toward_core: bool) -> Result<(), String> {
        let (number, system) = (frames::label(frame), self.core.network.system);
        let actor = &mut self.actors[usize::from(number)];
        let (message, sent) = actor.sent.take().ok_or(format!("#{number} got a frame twice"))?;
        if system != System::Gprs {
            let association = self.associations.get_mut(&message.path).unwrap();
            association.receive(message.uplink, frames::sctp_data(frame).0);
        }
        actor.supplied = frame != sent || toward_core != message.uplink;
        let Some(truth) = message.truth else {
            return if actor.supplied {
                Err(format!("#{number}: {} was changed", message.name))
            } else {
                Ok(())
            };
        };
        if truth.counts {
            let rate =
                if truth.for_paging { &mut self.tally.paging } else { &mut self.tally.radio };
            *rate = Rate(rate.0 + u32::from(actor.supplied), rate.1 + 1);
        }
        if !actor.supplied {
            return Ok(());
        }
        self.log.push(format!("#{number} is supplied"));
        let capability = truth.capability.map(|capability| octets(capability, truth.for_paging));
        let (got, right) = if system == System::Gprs {
            let answer =
                |capability: Vec<u8>| bssgp::answer(&message.octets, truth.imsi, &capability);
            (frames::udp_payload(frame), capability.map(answer))
        } else {
            let got = frames::sctp_data(frame).1;
            let enriched = |capability: Vec<u8>| {
                let mut one = message.octets.clone();
                if !ap::has_capability(&one) {
                    one = ap::enriched(system, &one, truth.for_paging, &capability);
                }
                // On N2 a context setup takes the paging capability too.
                if system == System::FiveGs && !truth.for_paging && got.len() > one.len() {
                    return ap::enriched(system, &one, true, &octets(capability[1], true));
                }
                one
            };
            (got, capability.map(enriched))
        };
        if right.as_deref() == Some(got) {
            Ok(())
        } else {
            Err(format!("#{number}: {} with {truth:?} gave {}", message.name, hex::encode(got)))
        }
    }

    /// The delayed SACKs.
    fn acknowledge(&mut self) {
        let ngap = self.core.network.system == System::FiveGs;
        for (&path, association) in &mut self.associations {
            for uplink in [false, true] {
                if association.owes_sack(uplink) {
                    self.appliance
                        .push(uplink, association.packet(path, uplink, NOBODY, ngap, None));
                }
            }
        }
    }

    fn check_records(&mut self) -> Result<(), String> {
        for record in self.appliance.records() {
            let (system, flags) = (record.key.system(), record.profile.flags());
            let Some(held) = record.profile.parts()[RADIO].as_ref().map(|octets| octets[1]) else {
                continue;
            };
            if held == FORGED {
                return Err(format!("{:?} holds an impostor's capability", record.key));
            }
            let trust = &self.appliance.shared.commons.trust;
            let owner = self.actors[..SUBSCRIBERS]
                .iter()
                .position(|actor| Some(actor.who.imsi) == record.imsi());
            let Some(number) =
                owner.filter(|_| trust.withheld(system, flags, record.stamp).is_none())
            else {
                continue;
            };
            let Actor { who, steps, .. } = &self.actors[number];
            // A record that has lost sight of its phone is supplied only if the Masked IMEISV matches.
            let in_sight =
                !flags.contains(Flags::GUTI_MAY_HAVE_CHANGED) || flags.contains(Flags::BOUND);
            let current = in_sight && who.attached && steps.is_empty() && !who.is_stranger;
            let held = held % NARROWBAND;
            // "The risk that remains" in docs/conformance.md. Such a record is not supplied by its IMSI.
            if !in_sight && system != System::Gprs {
                let Rate(wrong, all) = self.tally.misnamed;
                self.tally.misnamed = Rate(wrong + u32::from(!who.past.contains(&held)), all + 1);
            } else if !who.past.contains(&held) || current && held != who.phone.capability {
                return Err(format!(
                    "#{number}: {:?} holds capability {held}, with {flags:?} and {:?}, but is {who:?}",
                    record.key, record.link
                ));
            }
        }
        Ok(())
    }
}
