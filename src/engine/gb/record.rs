//! The changes that GMM makes to the record under one TLLI.

use super::area::rai_of;
use super::namesakes::{Namesakes, may_be_in};
use super::procedures::Procedures;
use super::topology::{Relation, Topology};
use crate::cache::{
    Action, Blob, Evidence, Flags, Found, Invalidation, Link, MergePolicy, Parts, RecordCommand,
    Update,
};
use crate::engine::mail::OwnerMessage;
use crate::engine::mail::gb::{Observation, TlliEvent};
use crate::engine::scope::{is_local, local_key};
use crate::engine::store::Records;
use crate::types::{Imsi, Key, RADIO, Reason, System};

/// Whether a capability is another, and not just the start of the one that is held.
pub fn supersedes(new: Option<&Blob>, held: Option<&Blob>) -> bool {
    new.zip(held).is_some_and(|(new, held)| !held.starts_with(new))
}

/// The record under an observation's TLLI, at its owner.
pub struct TlliRecord<'a> {
    pub seen: &'a Observation,
    /// The observation's key, or another of the same TLLI under which its phone is filed.
    pub key: Key,
    pub topology: &'a Topology,
    pub records: &'a mut Records,
    pub procedures: &'a mut Procedures,
}

impl TlliRecord<'_> {
    fn namesakes(&self) -> Namesakes {
        let (seen, records) = (self.seen, &self.records);
        Namesakes::find(seen.key, seen.sgsn, &records.shard, self.topology, records.now)
    }

    /// Runs `work` on the record under another key of the same TLLI.
    fn at(&mut self, key: Key, work: impl FnOnce(&mut Self)) {
        let own = std::mem::replace(&mut self.key, key);
        work(self);
        self.key = own;
    }

    /// Turns to the record of the phone that a PDU is from or for. Every other record that a request
    /// in its cell might be answered from is withheld.
    #[inline]
    pub fn locate(&mut self) {
        let mut namesakes = self.namesakes();
        if namesakes.others.is_empty() {
            return;
        }
        let seen = self.seen;
        let rai = (seen.cell != 0).then(|| rai_of(seen.cell));
        if let Some(place) = namesakes.choose(rai, seen.imsi) {
            let (found, relation) = namesakes.others.remove(place);
            self.key = found.key;
            if relation == Relation::SameArea {
                self.topology.join([seen.key.node, found.key.node]);
            }
        }
        for (other, _) in &namesakes.others {
            self.withhold(other);
        }
    }

    /// Turns to the record of a phone that was in this routeing area, and gives it if there is one.
    pub fn locate_in(&mut self, rai: u64) -> Option<Found> {
        let namesakes = self.namesakes();
        if let Some(place) = namesakes.choose(Some(rai), None) {
            self.key = namesakes.others[place].0.key;
        }
        self.held().filter(|held| held.key == self.seen.key || rai_of(held.cell) == rai)
    }

    /// Runs `work` on the observation's key, and on each other record that may be of this routeing area.
    pub fn for_each_in(&mut self, rai: Option<u64>, work: impl Fn(&mut Self)) {
        for (other, _) in self.namesakes().others {
            if may_be_in(&other, rai) {
                self.at(other.key, &work);
            }
        }
        work(self);
    }

    /// The TLLI has a new holder, so no record of it that may be of the same area is believed.
    pub fn assigned(&mut self) {
        for (other, relation) in self.namesakes().others {
            let is_in_service = self.records.shard.withheld(&other).is_none();
            if relation == Relation::SameArea && is_in_service && other.imsi != self.seen.imsi {
                self.topology.keep_apart([self.key.node, other.key.node], self.records.now);
            }
            self.withhold(&other);
        }
    }

    /// Stops the supply of a record whose TLLI the observation's phone uses, unless it is that phone's.
    pub fn withhold(&mut self, other: &Found) {
        let imsis = other.imsi.zip(self.seen.imsi);
        if imsis.is_some_and(|(held, named)| held == named) {
            return;
        }
        self.at(other.key, |record| {
            record.contest();
            if imsis.is_none() {
                record.challenge(None);
            }
        });
    }

    /// Takes in what the SGSN says outside any procedure. Once it names the IMSI in a known routeing
    /// area, a record that was filed without the area, or under another address, moves to its own key.
    pub fn teach(&mut self) {
        let (seen, mut update) = (self.seen, self.teaching());
        if self.key != seen.key && seen.imsi.is_some() && seen.area != seen.sgsn {
            let home = local_key(seen.tlli(), self.topology.representative(seen.area));
            let stays = |held: Found| !held.profile.flags().contains(Flags::TRANSIENT);
            if home != self.key && self.held().is_some_and(stays) {
                update.link = Link::Given(home);
            }
        }
        self.apply(Action::Update(update));
    }

    /// Tells the owner of another TLLI.
    pub fn tell(&mut self, key: Key, event: TlliEvent, imsi: Option<Imsi>) {
        // Only a local TLLI has records under other keys.
        if matches!(event, TlliEvent::Assigned) && !is_local(key.id() as u32) {
            return;
        }
        self.records
            .outboxes
            .note(OwnerMessage::Gb(Observation { imsi, ..self.seen.passed_on(key, event) }));
    }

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
        self.records.shard.find(self.key)
    }

    /// Applies an action to the observation's own key, which is this worker's, before anything later.
    pub fn apply(&mut self, action: Action) {
        let seen = self.seen;
        self.procedures.apply(&mut RecordCommand::new(self.key, seen.cause, action), self.records);
    }

    pub fn delete(&mut self, mark: Invalidation) {
        let seen = self.seen;
        self.records.shard.announce(self.key, None, seen.cause.stamp);
        self.apply(Action::Invalidation(mark));
    }

    /// Serves the TLLI for the length of a procedure, without touching the IMSI's record.
    pub fn serve_for_now(&mut self, imsi: Option<Imsi>, parts: &Parts) {
        if imsi.is_some() && parts[RADIO].is_some() {
            let mut update = Update {
                merge_policy: MergePolicy::Fresh,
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
        let held = self
            .held()
            .filter(|held| update.evidence.imsi.zip(held.imsi).is_none_or(|(a, b)| a == b));
        let sure = held.as_ref().filter(|held| self.records.shard.withheld(held).is_none());
        let imsi = update.evidence.imsi.or(sure.and_then(|held| held.imsi));
        let mut served = update.parts.clone();
        if served[RADIO].is_none()
            && update.merge_policy != MergePolicy::Fresh
            && update.clear & 1 << RADIO == 0
        {
            served[RADIO] = sure.and_then(|held| held.profile.parts()[RADIO].clone());
        }
        update.evidence.imsi = imsi;
        update.cell =
            if update.cell == 0 { held.as_ref().map_or(0, |held| held.cell) } else { update.cell };
        if sure.is_some_and(|held| held.imsi.is_none()) && target != self.key {
            self.apply(Action::Update(Update { link: Link::Given(target), ..update }));
            self.tell(target, TlliEvent::Assigned, imsi);
        } else {
            self.file_under(target, update);
        }
        if target.id() != self.key.id() {
            self.serve_for_now(imsi, &served);
            self.tell(target, TlliEvent::Replaces(self.key), imsi);
        }
    }

    /// Gives a TLLI to the subscriber of an update, whoever had it.
    pub fn file_under(&mut self, target: Key, update: Update) {
        let seen = self.seen;
        let update = Update { link: Link::Given(target), ..update };
        self.tell(target, TlliEvent::Assigned, update.evidence.imsi);
        match update.evidence.imsi {
            Some(imsi) => self.records.update(Key::imsi(System::Gprs, imsi), seen.cause, update),
            None => self.records.update(
                target,
                seen.cause,
                Update { merge_policy: MergePolicy::Fresh, ..update },
            ),
        }
    }

    /// TS 48.018 6.1: a DL-UNITDATA names the TLLI that its own replaces.
    pub fn moved(&mut self, new: Option<Key>) {
        let seen = self.seen;
        let Some(held) = self.held() else { return };
        if held.profile.flags().contains(Flags::TRANSIENT) {
            self.apply(Action::Invalidation(Invalidation::forget(Reason::IdentityReused)));
        } else if let Some(new) = new.filter(|_| seen.imsi.is_none() || held.imsi.is_none()) {
            self.apply(Action::Update(Update {
                link: Link::Given(new),
                cell: held.cell,
                ..self.teaching()
            }));
            self.tell(new, TlliEvent::Assigned, seen.imsi.or(held.imsi));
        }
    }

    /// A phone claims the TLLI with another capability, so the one that is held is no longer sure.
    pub fn challenge(&mut self, rai: Option<u64>) {
        let seen = self.seen;
        let Some(held) = self.held().filter(|held| may_be_in(held, rai)) else {
            return;
        };
        if seen.clear & 1 << RADIO != 0
            || supersedes(seen.parts[RADIO].as_ref(), held.profile.parts()[RADIO].as_ref())
        {
            self.delete(Invalidation::forget(Reason::CapabilityUpdate));
        }
    }

    pub fn contest(&mut self) {
        let mark = Invalidation::flags(Flags::CONTESTED, Flags::empty());
        self.apply(Action::Invalidation(mark));
    }
}
