//! Keeps a temporary identity's entry in step with its IMSI's.

use super::{Shard, Step};
use crate::cache::pool::Lookup;
use crate::cache::table::Slot;
use crate::cache::{Action, Carried, Cause, Effects, Flags, Mark, Op, Origin};
use crate::types::{Imsi, Key, Node, RADIO, Reason, System};
use smallvec::SmallVec;

/// The most nodes at which one temporary identity is kept.
pub(super) const MAX_SIBLINGS: usize = 8;

impl Shard {
    pub(super) fn send_copy(&mut self, step: &mut Step<'_, impl Effects>, slot: &Slot, cell: u64) {
        if let Some((link, imsi)) = slot.linked().zip(slot.imsi()) {
            let detail = if link.system() == System::Gprs { cell } else { slot.detail };
            let cause = Cause { stamp: slot.stamp, ..step.cause };
            let profile = if self.owns(link) {
                self.pool.acquire(slot.profile());
                Carried::Here(slot.profile())
            } else {
                Carried::Shared(self.pool.get(slot.profile()).clone())
            };
            step.effects.send(Op {
                key: link,
                cause,
                action: Action::Copy { imsi, detail, profile },
            });
        }
    }

    /// Lets `write` use a profile that has arrived, which stays in the pool meanwhile.
    #[inline]
    pub(super) fn with_carried(
        &mut self,
        profile: &Carried,
        write: impl FnOnce(&mut Self, Lookup),
    ) {
        let profile = match profile {
            Carried::Here(number) => Lookup::Known(*number),
            Carried::Shared(profile) => {
                let number =
                    self.pool.number_of(profile).inspect(|&number| self.pool.acquire(number));
                number.map_or_else(|| Lookup::New(profile.clone()), Lookup::Known)
            }
        };
        let held = if let Lookup::Known(number) = profile { Some(number) } else { None };
        write(self, profile);
        held.inspect(|&number| self.pool.release(number, self.now));
    }

    pub(super) fn take_copy(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        imsi: Imsi,
        detail: u64,
        profile: Lookup,
    ) {
        let (master, via) = (Key::imsi(step.key.system(), imsi), Some(step.key));
        let forget =
            Mark { via, before: step.cause.stamp + 1, ..Mark::forget(Reason::IdentityReused) };
        if self.is_overtaken(step) && !self.pool.resolve(&profile).is_empty() {
            return step.send(master, Action::Mark(forget));
        }
        let mut slot = Slot::new(step.key);
        match self.tables[0].get(step.key, step.hash) {
            // A TLLI takes a new capability at once, so an older copy must not bring back the last.
            Some(own)
                if own.link == master.id()
                    && step.key.system() == System::Gprs
                    && step.cause.origin == Origin::Wire
                    && own.stamp > step.cause.stamp
                    && self.pool.get(own.profile()).parts()[RADIO]
                        != self.pool.resolve(&profile).parts()[RADIO] =>
            {
                return self.discard(&step.cause, own);
            }
            Some(own) if own.link == master.id() => slot = own,
            Some(other) if other.stamp > step.cause.stamp && step.cause.origin != Origin::Api => {
                // While state loads, an entry without an IMSI stands for a deletion.
                let mark = if other.is_copy() {
                    Mark { via, ..Mark::UNLINK }
                } else {
                    Mark { unlink: true, ..forget }
                };
                return step.send(master, Action::Mark(mark));
            }
            Some(other) => self.evict(step, other, Reason::IdentityReused),
            None => {}
        }
        if slot.link == 0 && self.has_siblings(step) {
            self.clear_siblings(step, self.pool.resolve(&profile).facts().realm);
        }
        slot.link = master.id();
        if detail != 0 || step.key.system() != System::Gprs {
            slot.detail = detail;
        }
        self.store(step, slot, profile);
    }

    #[inline]
    pub(super) fn has_siblings(&self, Step { key, hash, .. }: &Step<'_, impl Effects>) -> bool {
        self.tables[0].find(*hash, |slot| slot.id == key.id() && slot.node != key.node).is_some()
    }

    /// The identity now has an owner at the step's node. Entries at other nodes of the same network
    /// lose their link: a bound one goes, and another is no longer shown.
    pub(super) fn clear_siblings(&mut self, step: &mut Step<'_, impl Effects>, realm: Option<u64>) {
        let key = step.key;

        let others: SmallVec<[Slot; MAX_SIBLINGS]> = self.tables[0]
            .siblings(key.id(), step.hash)
            .filter(|slot| slot.node != key.node)
            .copied()
            .collect();
        let stalest =
            others.iter().min_by_key(|slot| slot.stamp).filter(|_| others.len() >= MAX_SIBLINGS);
        for other in &others {
            if Some(other) == stalest {
                self.evict(step, *other, Reason::Evicted);
            } else if !self.covers(key, realm, other) || other.stamp > step.cause.stamp {
            } else if [key.node, other.node].contains(&Node::ANY) {
                self.evict(step, *other, Reason::IdentityReused);
            } else if self.flags(other).contains(Flags::SHOWN) {
                self.mark_entry(step, *other, Mark::BLIND);
            }
        }
    }

    /// A phone goes on without a record. An entry at another node may have been its own after all.
    pub(super) fn blind_siblings(&mut self, step: &mut Step<'_, impl Effects>, realm: Option<u64>) {
        let others: SmallVec<[Slot; MAX_SIBLINGS]> = self.tables[0]
            .siblings(step.key.id(), step.hash)
            .filter(|slot| slot.node != step.key.node && self.covers(step.key, realm, slot))
            .copied()
            .collect();
        for other in others {
            self.mark_entry(step, other, Mark::BLIND);
        }
    }

    pub(super) fn drop_copy(&mut self, step: &mut Step<'_, impl Effects>, imsi: Imsi) {
        let copy = self.tables[0].get(step.key, step.hash).filter(|slot| slot.imsi() == Some(imsi));
        // A newer copy has told its IMSI of itself, and is dropped again if that is stale too.
        let stale =
            |slot: &Slot| slot.stamp <= step.cause.stamp || step.cause.origin == Origin::Api;
        if let Some(copy) =
            copy.filter(|slot| stale(slot) && !self.flags(slot).contains(Flags::TRANSIENT))
        {
            self.discard(&step.cause, copy);
        }
    }

    pub(super) fn touch(&mut self, step: &mut Step<'_, impl Effects>, temporary: Key) {
        match self.tables[1]
            .get(step.key, step.hash)
            .filter(|slot| slot.linked() == Some(temporary))
        {
            Some(slot) if self.is_suspect(&slot, true) => {
                self.mark_entry(step, slot, Mark::flags(Flags::UNCONFIRMED, Flags::empty()))
            }
            Some(slot) => drop(self.store(step, slot, Lookup::Known(slot.profile()))),
            None => self.drop_link(step, step.key, temporary),
        }
    }
}
