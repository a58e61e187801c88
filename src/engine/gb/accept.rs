//! What follows the SGSN's acceptance: the record moves to the phone's new TLLI, and the old one
//! is served until the phone uses the new.

use super::observe::supersedes;
use super::procedures::State;
use super::{Observation, What};
use crate::cache::{Action, Basis, Cause, Evidence, Flags, Link, Mark, Op, Origin, Parts, Update};
use crate::engine::post::Note;
use crate::engine::records::Records;
use crate::engine::scope::local_key;
use crate::types::{Imsi, Key, RADIO, Reason, System};

impl Records {
    /// Serves the TLLI for the length of a procedure, without touching the IMSI's record.
    pub(super) fn serve_for_now(&mut self, seen: &Observation, imsi: Option<Imsi>, parts: &Parts) {
        if imsi.is_some() && parts[RADIO].is_some() {
            let mut update = Update {
                basis: Basis::Fresh,
                set: Flags::TRANSIENT,
                evidence: Evidence { imsi, ..Evidence::default() },
                ..Update::default()
            };
            update.parts[RADIO].clone_from(&parts[RADIO]);
            self.apply(seen, Action::Update(update));
        }
    }

    pub(super) fn accepted(&mut self, seen: &Observation, p_tmsi: Option<u32>, readable: bool) {
        let since = self.procedures.get(seen.key, self.now).map_or(0, |procedure| procedure.since);
        let Some(State::Claim(claim)) = self.procedures.end(seen.key) else {
            return;
        };
        // The request that is accepted may have been lost, and this one left by another phone.
        let request = claim.request;
        let disputed = claim.disputed
            || self.shard.has_lost(seen.key, since)
            || request.imsi.zip(seen.imsi).is_some_and(|(a, b)| a != b);
        let source = request.p_tmsi.map(|p_tmsi| local_key(p_tmsi, seen.sgsn));
        let target = p_tmsi
            .map(|p_tmsi| local_key(p_tmsi, seen.sgsn))
            .or(source.filter(|_| readable && !disputed))
            .unwrap_or(seen.key);
        let mut update = seen.teaching();
        update.basis = if request.attach { Basis::Fresh } else { Basis::Continued };
        update.unset = Flags::TRANSIENT | Flags::CONTESTED | Flags::DETACHED;
        if request.emergency {
            // TS 23.060 5.10: an emergency attach may be accepted without authentication.
            self.serve_for_now(seen, seen.imsi, &claim.parts);
            return self.mark(
                target,
                seen.cause,
                Mark { unlink: true, ..Mark::forget(Reason::IdentityReused) },
            );
        }
        if !disputed {
            let sgsn_differs = supersedes(seen.parts[RADIO].as_ref(), claim.parts[RADIO].as_ref())
                || claim.parts[RADIO].is_none();
            (update.parts, update.clear, update.cell) = (claim.parts, claim.clear, claim.cell);
            if sgsn_differs {
                update.parts[RADIO].clone_from(&seen.parts[RADIO]);
            }
            update.evidence = Evidence {
                imsi: seen.imsi.or(request.imsi).or(claim.stated),
                device: claim.device,
                ..Evidence::default()
            };
        }
        match source
            .filter(|&source| source != seen.key && update.evidence.imsi.is_none() && !disputed)
        {
            Some(key) => {
                let what = What::Accepted {
                    area: request.area,
                    target,
                    attach: request.attach,
                    device: claim.device,
                };
                self.post.note(Note::Gb(Observation {
                    key,
                    what,
                    parts: update.parts,
                    clear: update.clear,
                    cell: update.cell,
                    ..seen.clone()
                }));
            }
            None => self.hand_over(seen, target, update),
        }
    }

    /// Moves the record to the phone's new TLLI, and serves the old one until the phone uses the new.
    pub(super) fn hand_over(&mut self, seen: &Observation, target: Key, mut update: Update) {
        let held = self
            .held(seen)
            .filter(|held| update.evidence.imsi.zip(held.imsi).is_none_or(|(a, b)| a == b));
        let sure = held.as_ref().filter(|held| self.shard.withheld(held).is_none());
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
            self.apply(seen, Action::Update(Update { link: Link::Given(target), ..update }));
        } else {
            self.file_under(target, seen, update);
        }
        if target != seen.key {
            self.serve_for_now(seen, imsi, &served);
            self.post.note(Note::Gb(Observation {
                key: target,
                what: What::Alias(seen.key),
                parts: Parts::default(),
                ..seen.clone()
            }));
        }
    }

    /// Gives a TLLI to the subscriber of an update, whoever had it.
    pub(super) fn file_under(&mut self, target: Key, seen: &Observation, update: Update) {
        let update = Update { link: Link::Given(target), ..update };
        match update.evidence.imsi {
            Some(imsi) => self.update(Key::imsi(System::Gprs, imsi), seen.cause, update),
            None => self.update(target, seen.cause, Update { basis: Basis::Fresh, ..update }),
        }
    }

    /// TS 48.018 6.1: a DL-UNITDATA names the TLLI that its own replaces.
    pub(super) fn moved(&mut self, seen: &Observation, new: Option<Key>) {
        let Some(held) = self.held(seen) else { return };
        if held.profile.flags().contains(Flags::TRANSIENT) {
            self.apply(seen, Action::Mark(Mark::forget(Reason::IdentityReused)));
        } else if let Some(new) = new.filter(|_| seen.imsi.is_none() || held.imsi.is_none()) {
            self.apply(
                seen,
                Action::Update(Update {
                    link: Link::Given(new),
                    cell: held.cell,
                    ..seen.teaching()
                }),
            );
        }
    }

    /// A later change to a TLLI's record ends the serving of its former TLLI.
    #[inline]
    pub fn end_alias_for(&mut self, op: &Op) {
        let ends = self.procedures.len() > 0
            && !op.key.is_imsi()
            && op.key.system() == System::Gprs
            && (op.cause.origin != Origin::Wire || !matches!(op.action, Action::Update(_)));
        if ends
            && self
                .procedures
                .get(op.key, self.now)
                .is_some_and(|procedure| procedure.since < op.cause.stamp)
        {
            self.end_alias(op.key, op.cause);
        }
    }

    pub(super) fn end_alias(&mut self, key: Key, cause: Cause) -> bool {
        let Some(State::Alias(old)) =
            self.procedures.get(key, self.now).map(|procedure| &procedure.state)
        else {
            return false;
        };
        let old = *old;
        self.procedures.end(key);
        self.post.note(Note::Gb(Observation {
            key: old,
            cause,
            sgsn: key.node,
            what: What::Retired,
            imsi: None,
            parts: Parts::default(),
            clear: 0,
            cell: 0,
        }));
        true
    }
}
