//! Counts each decision, and makes an event of it for whoever watches.

use super::counters::Counters;
use super::event::{Detail, Event, Outcome, Phone};
use super::observation::Observation;
use crate::cache::Cause;
use crate::types::{Identity, Imsi, Key, Kind, Reason, System};

/// Whom and what a decision concerns.
#[derive(Clone, Copy)]
pub struct About<'a> {
    pub system: System,
    pub cause: &'a Cause,
    pub imsi: Option<Imsi>,
    pub temporary: Option<Key>,
    pub phone: Phone,
}

impl<'a> About<'a> {
    #[inline]
    pub fn nobody(system: System, cause: &'a Cause) -> Self {
        Self { system, cause, imsi: None, temporary: None, phone: Phone::default() }
    }
}

#[derive(Default)]
pub struct Reporter {
    pub counters: Counters,
    pub detail: Detail,
    /// If not empty, only events about these are made.
    pub focus: Vec<Identity>,
    pub events: Vec<Event>,
    /// None unless an audit listens.
    pub observations: Option<Vec<Observation>>,
    /// Decisions so far while anybody watched, so that a frame with none can be told.
    pub decisions: u64,
    pub worker: usize,
}

impl Reporter {
    #[inline(always)]
    pub fn is_watched(&self) -> bool {
        self.detail != Detail::Off
    }

    #[inline]
    pub fn report(
        &mut self,
        about: About<'_>,
        outcome: Outcome,
        reason: Option<Reason>,
        capability: Option<(Kind, Option<&[u8]>)>,
    ) {
        self.counters.count(about.system, outcome, reason, 1);
        // A retransmission is nothing new, so only a trace shows it.
        let routine = outcome == Outcome::Forwarded || reason == Some(Reason::Retransmission);
        if self.detail >= if routine { Detail::Trace } else { Detail::Events } {
            self.push(Some(about.system), about, outcome, reason, capability);
        }
    }

    pub fn observe(&mut self, observation: Observation) {
        if let Some(observations) = &mut self.observations {
            observations.push(observation);
        }
    }

    /// Tells of a further capability in a message that is counted already.
    #[inline]
    pub fn also_enriched(&mut self, about: About<'_>, kind: Kind, octets: &[u8]) {
        if self.is_watched() {
            self.push(
                Some(about.system),
                about,
                Outcome::Enriched,
                None,
                Some((kind, Some(octets))),
            );
        }
    }

    #[inline]
    pub fn learned(&mut self, about: About<'_>, kind: Kind, octets: &[u8]) {
        self.report(about, Outcome::Learned, None, Some((kind, Some(octets))));
    }

    #[inline]
    pub fn skipped(&mut self, about: About<'_>, reason: Reason, kind: Option<Kind>) {
        self.report(about, Outcome::Skipped, Some(reason), kind.map(|kind| (kind, None)));
    }

    /// For a trace: tells of a message that has led to no decision since `mark`.
    #[inline]
    pub fn passed(&mut self, about: About<'_>, mark: u64) {
        if self.detail == Detail::Trace && self.decisions == mark {
            self.push(Some(about.system), about, Outcome::Forwarded, None, None);
        }
    }

    /// For a trace: tells of a frame of no known link.
    #[inline]
    pub fn passed_frame(&mut self, cause: &Cause, reason: Reason) {
        if self.detail == Detail::Trace {
            self.push(
                None,
                About::nobody(System::Gprs, cause),
                Outcome::Forwarded,
                Some(reason),
                None,
            );
        }
    }

    #[cold]
    fn push(
        &mut self,
        interface: Option<System>,
        about: About<'_>,
        event: Outcome,
        reason: Option<Reason>,
        capability: Option<(Kind, Option<&[u8]>)>,
    ) {
        self.decisions += 1;
        let identity = about.temporary.map(Key::identity);
        let names = [about.imsi.map(Identity::Imsi), identity];
        if self.focus.is_empty() || names.iter().flatten().any(|name| self.focus.contains(name)) {
            let (kind, capability) = (
                capability.map(|(kind, _)| kind),
                capability.and_then(|(_, octets)| octets.map(<[u8]>::to_vec)),
            );
            let Cause { frame, message, stamp, .. } = *about.cause;
            self.events.push(Event {
                frame,
                interface,
                event,
                message,
                imsi: about.imsi,
                identity,
                kind,
                capability,
                reason,
                phone: about.phone,
                worker: self.worker,
                stamp,
            });
        }
    }
}
