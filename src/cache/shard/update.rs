//! Writes that add to a record.

use super::{Shard, Step, device, judge};
use crate::cache::pool::Lookup;
use crate::cache::profile::Draft;
use crate::cache::table::Slot;
use crate::cache::{Action, Basis, Effects, Evidence, Flags, Link, Mark, Origin, Update};
use crate::types::{Imsi, Key, Kind, NB_IOT_RADIO, Node, QMC_CONFIG, RADIO, Reason, Stamp, System};

/// Use alone moves a stamp no more often than this.
const TOUCH_INTERVAL: Stamp = 1_000_000;

/// What is known of a temporary identity, and goes with it.
const OF_THE_LINK: Flags = Flags::SHOWN
    .union(Flags::BOUND)
    .union(Flags::BLIND)
    .union(Flags::CONTESTED)
    .union(Flags::TRANSIENT);

impl Shard {
    pub(super) fn update_imsi(&mut self, step: &mut Step<'_, impl Effects>, update: &Update) {
        let old = self.tables[1].get(step.key, step.hash);
        if step.cause.origin == Origin::Wire && self.is_late(step, old, update) {
            return;
        }
        let old_link = old.and_then(|old| old.linked());
        let bound = old.is_some_and(|old| self.flags(&old).contains(Flags::BOUND));
        let link = match (update.link, old_link) {
            (Link::Unknown, _) => old_link,
            (Link::Uses(_), Some(_)) if bound => old_link,
            // The subscriber has moved on from the connection that sent this.
            (Link::Uses(key), Some(link)) if link.id() != key.id() => {
                return self.drop_link(step, step.key, key);
            }
            (Link::Uses(key) | Link::Given(key), _) => Some(key),
        };
        if old.is_none() && link.is_none() && !update.has_content() && update.evidence.device == 0 {
            // Another appliance may hold what this one lacks.
            if step.cause.origin == Origin::Api && update.clear != 0 {
                self.announce(step.key, None, step.cause.stamp);
            }
            return;
        }
        let keep = old.is_some_and(|old| self.outlives(step, old, update));
        let mut slot = old.unwrap_or(Slot::new(step.key));
        slot.set_temporary(link);
        if update.evidence.device != 0 || !keep {
            slot.detail = update.evidence.device;
        }
        let mut stale = Flags::empty();
        stale.set(
            OF_THE_LINK,
            link.map(Key::id) != old_link.map(Key::id) || matches!(update.link, Link::Given(_)),
        );
        stale.set(
            Flags::SUPPLIED,
            link.zip(old_link).is_some_and(|(new, old)| {
                new.node != old.node && ![new.node, old.node].contains(&Node::ANY)
            }),
        );
        let profile = self.merge(step, old, keep, stale, update);
        let slot = self.store(step, slot, profile);
        if let Some(old_link) = old_link.filter(|&old_link| Some(old_link) != link) {
            self.drop_link(step, step.key, old_link);
        }
        self.send_copy(step, &slot, update.cell);
    }

    pub(super) fn update_temporary(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        update: &mut Update,
    ) {
        let system = step.key.system();
        let old = self.resolve(step.key, step.hash, update.evidence.realm);
        if old.is_some_and(|old| self.is_unchanged_tlli(step, old, update)) {
            return;
        }
        let own = self.tables[0].get(step.key, step.hash).filter(|own| !self.has_expired(own));
        if step.cause.origin == Origin::Wire && self.is_late(step, own, update) {
            return;
        }
        let transient = update.set.contains(Flags::TRANSIENT);
        let same = old.filter(|&old| self.is_same_phone(step, old, update));
        // An S-TMSI alone is the serving node's own; only a whole GUTI can be another node's.
        if same.is_none() && update.evidence.realm.is_some() {
            self.blind_siblings(step, update.evidence.realm);
        }
        let stays_transient = same.is_some_and(|same| self.flags(&same).contains(Flags::TRANSIENT))
            && update.basis == Basis::Continued
            && !update.unset.contains(Flags::TRANSIENT);
        let imsi = update.evidence.imsi.or(same.and_then(|same| same.imsi()));
        let moves = matches!(update.link, Link::Given(new) if new != step.key);
        if (transient || stays_transient) && !moves {
            return self.write_temporary(
                step,
                own,
                same.filter(|_| update.basis != Basis::Fresh),
                imsi,
                update,
            );
        }
        if imsi.is_none() && !moves {
            if same.is_some() || update.has_content() || update.set.contains(Flags::SHOWN) {
                self.write_temporary(
                    step,
                    own,
                    same.filter(|_| update.basis != Basis::Fresh),
                    None,
                    update,
                );
            }
            return;
        }

        // The record is, or is to be, under another key. What is held here alone goes with it.
        let follows_copy = same
            .is_some_and(|same| same.is_copy() && !self.flags(&same).contains(Flags::TRANSIENT));
        if let Some(same) = same.filter(|_| !follows_copy && update.basis != Basis::Fresh) {
            self.carry(same, update);
        }
        if update.link == Link::Unknown {
            update.link = if update.evidence.imsi.is_some() && system == System::Gprs {
                Link::Given(step.key)
            } else {
                Link::Uses(step.key)
            };
        }
        update.basis = match update.basis {
            Basis::Claimed if follows_copy => Basis::Continued,
            Basis::Claimed | Basis::Continued if imsi.is_none() => Basis::Fresh,
            basis => basis,
        };
        match (own, same) {
            (_, Some(same)) if !follows_copy => self.discard(&step.cause, same),
            // Until the IMSI's entry sends its copy, the TLLI answers with the new capability.
            (_, Some(copy)) if system == System::Gprs && update.parts[RADIO].is_some() => {
                let profile = self.merge(step, Some(copy), true, Flags::empty(), update);
                self.store(step, copy, profile);
            }
            (Some(other), None) => self.evict(step, other, Reason::IdentityReused),
            _ => {}
        }
        let next = match (imsi, update.link) {
            (Some(imsi), _) => Key::imsi(system, imsi),
            (None, Link::Given(new)) => new,
            (None, _) => return,
        };
        update.evidence.realm = update.realm.or(update.evidence.realm);
        step.send(next, Action::Update(std::mem::take(update)));
    }

    /// Handles an update that only shows a TLLI in use, as most Gb traffic does. False for any other.
    #[inline]
    fn is_unchanged_tlli(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        mut old: Slot,
        update: &Update,
    ) -> bool {
        let profile = self.pool.get(old.profile());
        let unchanged = step.key.system() == System::Gprs
            && step.cause.origin == Origin::Wire
            && (update.basis, update.link, update.clear, update.evidence.device)
                == (Basis::Continued, Link::Unknown, 0, 0)
            && update.evidence.imsi.is_none_or(|imsi| old.imsi() == Some(imsi))
            && (profile.flags() - update.unset) | update.set == profile.flags()
            && update
                .parts
                .iter()
                .zip(profile.parts())
                .all(|(new, held)| new.is_none() || new == held);
        let confirms = update.parts[RADIO].is_some();
        let doubted = old.stamp <= self.horizon && self.is_suspect(&old, true)
            || profile.flags().intersects(Flags::UNCONFIRMED | Flags::FROM_PEER) && confirms;
        if !unchanged || doubted && confirms {
            return false;
        }
        let moved = update.cell != 0 && update.cell != old.detail;
        // A passing TLLI runs out however much it is used.
        if !doubted
            && !profile.flags().contains(Flags::TRANSIENT)
            && (moved || step.cause.stamp >= old.stamp + TOUCH_INTERVAL)
        {
            old.detail = if moved { update.cell } else { old.detail };
            self.store(step, old, Lookup::Known(old.profile()));
            if let Some(imsi) = old.linked() {
                step.send(imsi, Action::Touch { temporary: old.key() });
            }
        }
        true
    }

    /// Whether a newer write has come first. If this one would have changed the record, the record is withheld.
    fn is_late(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        old: Option<Slot>,
        update: &Update,
    ) -> bool {
        let Some(old) = old.filter(|old| old.stamp > step.cause.stamp) else {
            return old.is_none() && self.is_overtaken(step);
        };
        let held = self.pool.get(old.profile()).parts();
        let differs = update
            .parts
            .iter()
            .zip(held)
            .any(|(new, held)| new.is_some() && held.is_some() && new != held);
        let relinks = matches!(update.link, Link::Given(key) if Some(key) != old.temporary());
        if differs || relinks || update.clear != 0 || update.set.contains(Flags::BLIND) {
            self.mark(step, Mark::flags(Flags::UNCONFIRMED, Flags::empty()));
        }
        true
    }

    /// Whether a temporary identity's entry belongs to the subscriber whom the update concerns.
    fn is_same_phone(&self, step: &Step<'_, impl Effects>, old: Slot, update: &Update) -> bool {
        // The core has just handed the identity to somebody whose record comes with the update.
        if update.basis == Basis::Fresh && update.link == Link::Given(step.key) {
            return false;
        }
        let found = self.view(&old);
        let (evidence, held) = (&update.evidence, &found.profile.parts()[RADIO]);
        let doubted =
            found.profile.flags().contains(Flags::UNCONFIRMED) || self.is_suspect(&old, true);
        let recognised = held.is_some() && *held == update.parts[RADIO]
            || found.device != 0 && found.device == evidence.device;
        match judge(&found, step.key, evidence) {
            Ok(()) => !doubted || recognised || update.basis == Basis::Continued,
            Err(Reason::LinkNotShown) => update.basis == Basis::Continued && old.key() == step.key,
            // The SIM has moved to another phone, and has kept its identity.
            Err(Reason::ImeisvDiffers | Reason::SecurityDiffers)
                if update.basis == Basis::Fresh && !doubted =>
            {
                judge(&found, step.key, &Evidence { device: 0, security: None, ..*evidence })
                    .is_ok()
            }
            Err(_) => false,
        }
    }

    /// Whether what an IMSI's entry holds is still the phone's.
    fn outlives(&self, step: &Step<'_, impl Effects>, old: Slot, update: &Update) -> bool {
        match (update.basis, step.cause.origin) {
            _ if self.has_expired(&old) => false,
            (Basis::Fresh, _) => false,
            (_, Origin::Api) => true,
            (basis, _) => match judge(&self.view(&old), step.key, &update.evidence) {
                Err(Reason::LinkNotShown) => basis == Basis::Continued,
                verdict => verdict.is_ok(),
            },
        }
    }

    /// Puts what an entry holds beneath an update that goes to another key.
    fn carry(&self, from: Slot, update: &mut Update) {
        let profile = self.pool.get(from.profile());
        let (facts, evidence) = (profile.facts(), &mut update.evidence);
        if facts.flags.intersects(Flags::WITHHELD) || self.is_suspect(&from, true) {
            return;
        }
        for (place, (part, held)) in update.parts.iter_mut().zip(profile.parts()).enumerate() {
            if part.is_none() && update.clear >> place & 1 == 0 {
                part.clone_from(held);
            }
        }
        update.set |= facts.flags - OF_THE_LINK - update.unset;
        evidence.security = evidence.security.or(facts.security);
        evidence.device = if evidence.device == 0 { device(&from) } else { evidence.device };
    }

    /// Writes a record that has no IMSI, or a passing TLLI. `own` is replaced, and `base` built on.
    fn write_temporary(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        own: Option<Slot>,
        base: Option<Slot>,
        imsi: Option<Imsi>,
        update: &Update,
    ) {
        let mut slot = Slot::new(step.key);
        slot.link = imsi.map_or(0, |imsi| Key::imsi(step.key.system(), imsi).id());
        let detail =
            if step.key.system() == System::Gprs { update.cell } else { update.evidence.device };
        slot.detail = if detail == 0 { base.map_or(0, |base| base.detail) } else { detail };
        let stale = if base.is_some_and(|base| base.key() != step.key) {
            Flags::SUPPLIED
        } else {
            Flags::empty()
        };
        let profile = self.merge(step, base, base.is_some(), stale, update);
        if let Some(moved) = base.filter(|base| base.key() != step.key && !base.is_copy()) {
            self.discard(&step.cause, moved);
        }
        if let Some(other) =
            own.filter(|own| base != Some(*own) && own.imsi().is_none_or(|held| Some(held) != imsi))
        {
            self.evict(step, other, Reason::IdentityReused);
        }
        self.clear_siblings(step, update.evidence.realm);
        self.store(step, slot, profile);
    }

    /// The profile that an update makes of an entry's.
    fn merge(
        &self,
        step: &mut Step<'_, impl Effects>,
        old: Option<Slot>,
        keep: bool,
        stale: Flags,
        update: &Update,
    ) -> Lookup {
        let held = old.map(|old| self.pool.get(old.profile()).draft()).unwrap_or_default();
        let mut draft = if keep { held } else { Draft::default() };
        if !keep {
            draft.parts[QMC_CONFIG] = held.parts[QMC_CONFIG];
            draft.facts.flags = held.facts.flags & (OF_THE_LINK | Flags::SUPPLIED);
            draft.facts.realm = held.facts.realm;
        } else if old.is_some_and(|old| self.is_suspect(&old, step.cause.origin == Origin::Wire)) {
            draft.facts.flags |= Flags::UNCONFIRMED;
        }
        if let Some(radio) =
            [RADIO, NB_IOT_RADIO].into_iter().find(|&radio| update.parts[radio].is_some())
        {
            if draft.parts[radio] != update.parts[radio].as_ref() {
                draft.facts.flags -= Flags::VOICE_KNOWN | Flags::VOICE_SUPPORTED;
                if draft.facts.flags.contains(Flags::UNCONFIRMED)
                    && step.cause.origin == Origin::Wire
                {
                    draft.parts[..QMC_CONFIG].fill(None);
                }
            }
            draft.facts.flags -= Flags::UNCONFIRMED | Flags::DETACHED | Flags::FROM_PEER;
        }
        for (place, new) in update.parts.iter().enumerate() {
            let kind = || Kind::at(step.key.system(), place).zip(old);
            match (new, draft.parts[place]) {
                // A core that truncates gives back the start of what it was given.
                (Some(new), Some(held))
                    if step.cause.origin == Origin::Wire
                        && Kind::is_radio_part(place)
                        && new.len() < held.len()
                        && held.starts_with(new) =>
                {
                    kind().inspect(|(kind, old)| step.report(old, false, Reason::CutOff, *kind));
                }
                (Some(new), _) => draft.parts[place] = Some(new),
                (None, Some(_)) if update.clear >> place & 1 != 0 => {
                    let reason = if step.cause.origin == Origin::Wire {
                        Reason::Superseded
                    } else {
                        Reason::Api
                    };
                    kind().inspect(|(kind, old)| step.report(old, true, reason, *kind));
                    draft.parts[place] = None;
                }
                (None, _) => {}
            }
        }
        draft.facts.flags = (draft.facts.flags - stale - update.unset) | update.set;
        draft.facts.security = update.evidence.security.or(draft.facts.security);
        // A binding names no realm, and one left from a former identity would keep deletions out.
        let bound = draft.facts.flags.contains(Flags::BOUND);
        draft.facts.realm = update.evidence.realm.or(draft.facts.realm).filter(|_| !bound);
        match old {
            Some(old) if draft == held => Lookup::Known(old.profile()),
            _ => self.pool.look_up(draft),
        }
    }
}
