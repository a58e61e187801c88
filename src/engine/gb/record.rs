//! The changes that GMM makes to the record under one TLLI.

use super::procedures::Procedures;
use crate::cache::{Action, Basis, Blob, Evidence, Flags, Found, Link, Mark, Op, Parts, Update};
use crate::engine::mail::Note;
use crate::engine::mail::gb::{Observation, TlliEvent};
use crate::engine::store::Records;
use crate::types::{Imsi, Key, RADIO, Reason, System};

/// Whether a capability is another, and not just the start of the one that is held.
pub fn supersedes(new: Option<&Blob>, held: Option<&Blob>) -> bool {
    new.zip(held).is_some_and(|(new, held)| !held.starts_with(new))
}

/// The record under an observation's TLLI, at its owner.
pub struct TlliRecord<'a> {
    pub seen: &'a Observation,
    pub records: &'a mut Records,
    pub procedures: &'a mut Procedures,
}

impl TlliRecord<'_> {
    /// What the SGSN's own message teaches.
    pub fn teaching(&self) -> Update {
        let seen = self.seen;
        Update {
            evidence: Evidence { imsi: seen.imsi, ..Evidence::default() },
            parts: seen.parts.clone(),
            clear: seen.clear,
            unset: if seen.imsi.is_some() { Flags::CONTESTED } else { Flags::empty() },
            cell: seen.cell,
            ..Update::default()
        }
    }

    pub fn held(&self) -> Option<Found> {
        let seen = self.seen;
        self.records.shard.find(seen.key)
    }

    /// Applies an action to the observation's own key, which is this worker's, before anything later.
    pub fn apply(&mut self, action: Action) {
        let seen = self.seen;
        self.procedures.apply(&mut Op::new(seen.key, seen.cause, action), self.records);
    }

    pub fn delete(&mut self, mark: Mark) {
        let seen = self.seen;
        self.records.shard.announce(seen.key, None, seen.cause.stamp);
        self.apply(Action::Mark(mark));
    }

    /// Serves the TLLI for the length of a procedure, without touching the IMSI's record.
    pub fn serve_for_now(&mut self, imsi: Option<Imsi>, parts: &Parts) {
        if imsi.is_some() && parts[RADIO].is_some() {
            let mut update = Update {
                basis: Basis::Fresh,
                set: Flags::TRANSIENT,
                evidence: Evidence { imsi, ..Evidence::default() },
                ..Update::default()
            };
            update.parts[RADIO].clone_from(&parts[RADIO]);
            self.apply(Action::Update(update));
        }
    }

    /// Moves the record to the phone's new TLLI, and serves the old one until the phone uses the new.
    pub fn hand_over(&mut self, target: Key, mut update: Update) {
        let seen = self.seen;
        let held = self
            .held()
            .filter(|held| update.evidence.imsi.zip(held.imsi).is_none_or(|(a, b)| a == b));
        let sure = held.as_ref().filter(|held| self.records.shard.withheld(held).is_none());
        let imsi = update.evidence.imsi.or(sure.and_then(|held| held.imsi));
        let mut served = update.parts.clone();
        if served[RADIO].is_none() && update.basis != Basis::Fresh && update.clear & 1 << RADIO == 0
        {
            served[RADIO] = sure.and_then(|held| held.profile.parts()[RADIO].clone());
        }
        update.evidence.imsi = imsi;
        update.cell =
            if update.cell == 0 { held.as_ref().map_or(0, |held| held.cell) } else { update.cell };
        if sure.is_some_and(|held| held.imsi.is_none()) && target != seen.key {
            self.apply(Action::Update(Update { link: Link::Given(target), ..update }));
        } else {
            self.file_under(target, update);
        }
        if target != seen.key {
            self.serve_for_now(imsi, &served);
            self.records.post.note(Note::Gb(Observation {
                key: target,
                event: TlliEvent::Replaces(seen.key),
                parts: Parts::default(),
                ..seen.clone()
            }));
        }
    }

    /// Gives a TLLI to the subscriber of an update, whoever had it.
    pub fn file_under(&mut self, target: Key, update: Update) {
        let seen = self.seen;
        let update = Update { link: Link::Given(target), ..update };
        match update.evidence.imsi {
            Some(imsi) => self.records.update(Key::imsi(System::Gprs, imsi), seen.cause, update),
            None => {
                self.records.update(target, seen.cause, Update { basis: Basis::Fresh, ..update })
            }
        }
    }

    /// TS 48.018 6.1: a DL-UNITDATA names the TLLI that its own replaces.
    pub fn moved(&mut self, new: Option<Key>) {
        let seen = self.seen;
        let Some(held) = self.held() else { return };
        if held.profile.flags().contains(Flags::TRANSIENT) {
            self.apply(Action::Mark(Mark::forget(Reason::IdentityReused)));
        } else if let Some(new) = new.filter(|_| seen.imsi.is_none() || held.imsi.is_none()) {
            self.apply(Action::Update(Update {
                link: Link::Given(new),
                cell: held.cell,
                ..self.teaching()
            }));
        }
    }

    /// A phone claims the TLLI with another capability, so the one that is held is no longer sure.
    pub fn challenge(&mut self, area: Option<u64>) {
        let seen = self.seen;
        let Some(held) = self
            .held()
            .filter(|held| held.cell == 0 || area.is_none_or(|area| area == held.cell >> 16))
        else {
            return;
        };
        if seen.clear & 1 << RADIO != 0
            || supersedes(seen.parts[RADIO].as_ref(), held.profile.parts()[RADIO].as_ref())
        {
            self.delete(Mark::forget(Reason::CapabilityUpdate));
        }
    }

    pub fn contest(&mut self) {
        let mark = Mark::flags(Flags::CONTESTED, Flags::empty());
        self.apply(Action::Mark(mark));
    }
}
