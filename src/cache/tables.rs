//! A worker's two tables, and the only ways in which an entry comes, changes and goes: with its
//! accounts, its aliases and its journal entries.

use super::aliases::{Alias, Holders};
use super::commons::Commons;
use super::eviction::Victims;
use super::hash::{Hash, Locator};
use super::journal::{Context, Entry, Journal, Journals};
use super::peer::Peer;
use super::pool::{EMPTY, Lookup, Pool};
use super::profile::Flags;
use super::record::Origin;
use super::record_command::{
    Action, Carried, Cause, Claim, Effects, Invalidation, RecordCommand, Route,
};
use super::segments::Segments;
use super::slot::Slot;
use super::step::Step;
use super::table::Table;
use super::tlli_table::TlliTable;
use super::tracking::PagingIndex;
use super::trust::Trust;
use crate::memory::Placement;
use crate::types::{Imsi, Key, Kind, Node, Reason, SECOND, Stamp, System, same_core_pool};
use std::io;

/// How long a TLLI is served for one procedure: TS 24.008's T3350, run five times.
pub const TRANSIENT_TTL: Stamp = 30 * SECOND;

const RECENTLY_FORGOTTEN: usize = 4096;

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub subscribers: u64,
    pub imsi_entries: u64,
    pub temporary_entries: u64,
    pub profiles: u64,
    pub table_octets: u64,
    pub evicted: u64,
    pub expired: u64,
}

pub(super) struct Tables {
    pub commons: Commons,
    me: usize,
    pub records: Table,
    pub tllis: TlliTable,
    pub pool: Pool,
    pub journals: Journals,
    pub totals: Totals,
    /// Of the records, and of the TLLIs.
    victims: [Victims; 2],
    /// Deletions of absent keys, which an older write may still be travelling toward.
    forgotten: Box<[(u64, Stamp)]>,
    last_forgotten: Stamp,
    pub now: Stamp,
    /// Entries with a later stamp need no check for expiry or doubt.
    pub horizon: Stamp,
    /// The same for another worker's entries, whose sweep may be behind this one's, and while the group is in reach.
    pub beyond_doubt: Stamp,
    /// When the current [`Self::period`] began.
    pub period_start: Stamp,
    pub isolated: bool,
}

impl Tables {
    pub fn new(
        commons: Commons,
        me: usize,
        placement: Placement,
        journals: Vec<Box<dyn Journal>>,
    ) -> io::Result<Self> {
        let share = commons.capacity.div_ceil(commons.workers);
        // Keys do not spread quite evenly over workers.
        let limit = share + if commons.workers > 1 { 5 * share.isqrt() + 8 } else { 0 };
        // The old TLLI of a phone that attaches must not push another phone out.
        let tlli_limit = limit + limit / 256 + 16;
        let profiles = (4 * limit).min(commons.store.budget() / 256 / commons.workers) + 4096;
        Ok(Self {
            records: Table::new(limit, commons.seed, placement)?,
            tllis: TlliTable::new(tlli_limit, commons.seed, placement)?,
            pool: Pool::new(profiles, commons.seed, commons.gb_sum),
            journals: Journals::new(journals),
            totals: Totals::default(),
            victims: Default::default(),
            forgotten: vec![(0, 0); RECENTLY_FORGOTTEN].into(),
            last_forgotten: 0,
            now: 0,
            horizon: 0,
            beyond_doubt: 0,
            period_start: 0,
            isolated: false,
            commons,
            me,
        })
    }

    /// Doubts up to `settled` have been written into the entries that they cover.
    #[inline]
    pub fn set_time(&mut self, now: Stamp, settled: Stamp) {
        let (trust, ttl) = (&self.commons.trust, self.commons.ttl);
        let doubt = Some(trust.latest_doubt()).filter(|&latest| latest > settled).unwrap_or(0);
        self.horizon =
            now.saturating_sub(ttl).max(trust.floor()).max(trust.loading_since()).max(doubt);
        (self.now, self.isolated) = (now, trust.is_isolated());
        self.beyond_doubt =
            if self.isolated { Stamp::MAX } else { self.horizon.max(trust.latest_doubt()) };
        if now >= self.period_start + ttl / 4 {
            self.period_start = self.period(now) * (ttl / 4);
        }
    }

    #[inline(always)]
    pub fn trust(&self) -> &Trust {
        &self.commons.trust
    }

    #[inline(always)]
    pub fn hash(&self, key: Key) -> Hash {
        self.commons.seed.of_key(key)
    }

    #[inline(always)]
    pub fn owns(&self, hash: Hash) -> bool {
        self.commons.workers == 1 || hash.owner(self.commons.workers) == self.me
    }

    #[inline(always)]
    pub fn get(&self, key: Key, hash: Hash) -> Option<Slot> {
        if key.is_tlli() { self.tllis.get(key, hash) } else { self.records.get(key, hash) }
    }

    /// The record at a place, if it has the alias. A temporary identity may be of any node.
    #[inline(always)]
    pub fn holder(&self, hash: Hash, alias: Alias) -> Option<&Slot> {
        match alias {
            Alias::Temporary(key) => self.records.find(hash, |slot| slot.link == key.id()),
            Alias::Tunnel(tunnel) => {
                self.records.find(hash, |slot| slot.tracking.tunnels.contains(tunnel))
            }
        }
    }

    /// A record that is here, is beyond doubt, and has been journalled in this period.
    #[inline(never)]
    pub fn undoubted_mut(&mut self, key: Key) -> Option<&mut Slot> {
        let has_journals = self.journals.take(Origin::Wire);
        let entry = self.records.get_mut(key, self.commons.seed.of_key(key))?;
        (entry.stamp > self.horizon && !(has_journals && entry.stamp < self.period_start))
            .then_some(entry)
    }

    /// This worker's records that have a temporary identity, at whatever node.
    pub fn holders(&self, temporary: Key) -> impl Iterator<Item = Slot> {
        let alias = Alias::Temporary(temporary);
        let holders = self.commons.aliases.holders(alias);
        let places = (0..holders.as_slice().len())
            .map(move |at| self.commons.seed.of_locator(holders.as_slice()[at]));
        places
            .filter(|&hash| self.owns(hash))
            .filter_map(move |hash| self.holder(hash, alias).copied())
    }

    /// The TLLI's entry at its own node, or else the one that is bound for any.
    pub fn find_tlli(&self, key: Key, hash: Hash) -> Option<Slot> {
        let rank = |slot: &Slot| (slot.node == key.node, slot.node == Node::ANY, slot.stamp);
        let mut best = None;
        self.tllis.for_each_sibling(key, hash, |slot| {
            let fits = self.covers(key, None, &slot) && !self.has_expired(&slot);
            if fits && best.is_none_or(|best| rank(&best) < rank(&slot)) {
                best = Some(slot);
            }
        });
        best
    }

    /// Whether an entry that has the key's identity may be of the same phone.
    pub fn covers(&self, key: Key, core_pool: Option<u64>, slot: &Slot) -> bool {
        match key.system() {
            _ if key.node == Node::ANY => true,
            System::Gprs => [key.node, Node::ANY].contains(&slot.node),
            _ => core_pool
                .zip(self.pool.get(slot.profile()).facts().core_pool)
                .is_none_or(|(a, b)| same_core_pool(a, b)),
        }
    }

    #[inline(always)]
    pub fn flags(&self, slot: &Slot) -> Flags {
        self.pool.flags(slot.profile())
    }

    /// Whether the entry is a record of its own, as opposed to a copy or a passing TLLI.
    pub fn is_record(&self, slot: &Slot) -> bool {
        !slot.key().is_tlli() || slot.link == 0 && !self.flags(slot).contains(Flags::TRANSIENT)
    }

    #[inline(always)]
    pub fn has_expired(&self, slot: &Slot) -> bool {
        let age = self.now.saturating_sub(slot.stamp);
        age >= self.commons.ttl
            || slot.key().is_tlli()
                && age >= TRANSIENT_TTL
                && self.flags(slot).contains(Flags::TRANSIENT)
    }

    /// Whether a change to a record with these keys was lost after its stamp.
    #[inline]
    pub fn is_doubted(&self, stamp: Stamp, keys: [Option<Key>; 2]) -> bool {
        let trust = self.trust();
        stamp <= trust.latest_doubt()
            && keys.into_iter().flatten().any(|key| trust.is_doubted(self.hash(key), stamp))
    }

    /// Whether an entry is in a doubt that its stamp holds, and a new stamp would hide.
    #[inline]
    pub fn is_suspect(&self, slot: &Slot, loading_counts: bool) -> bool {
        let trust = self.trust();
        let floor = trust.floor().max(if loading_counts { trust.loading_since() } else { 0 });
        slot.stamp < floor || self.is_doubted(slot.stamp, [Some(slot.key()), slot.linked()])
    }

    pub fn note_forgotten(&mut self, step: &Step<'_, impl Effects>) {
        if matches!(step.cause.origin, Origin::Wire | Origin::Api) {
            self.forgotten[self.hash(step.key).place(RECENTLY_FORGOTTEN)] =
                (step.key.id(), step.cause.stamp);
            self.last_forgotten = self.last_forgotten.max(step.cause.stamp);
        }
    }

    /// Whether the key was deleted after `since`.
    #[inline]
    pub fn was_forgotten(&self, key: Key, since: Stamp) -> bool {
        self.last_forgotten > since && {
            let (id, stamp) = self.forgotten[self.hash(key).place(RECENTLY_FORGOTTEN)];
            id == key.id() && stamp > since
        }
    }

    #[inline]
    pub fn account(&mut self, slot: &Slot, added: bool) {
        let step = |applies: bool| {
            if added { u64::from(applies) } else { u64::from(applies).wrapping_neg() }
        };
        let totals = &mut self.totals;
        let counts = !slot.is_copy() && self.pool.counts(slot.profile());
        totals.subscribers = totals.subscribers.wrapping_add(step(counts));
        totals.imsi_entries = totals.imsi_entries.wrapping_add(step(slot.key().is_imsi()));
        if added {
            self.pool.acquire(slot.profile())
        } else {
            self.pool.release(slot.profile(), self.now)
        }
    }

    /// Writes an entry with this profile and the step's stamp, making room first. Gives it as written.
    pub fn store(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        mut slot: Slot,
        profile: Lookup,
    ) -> Slot {
        let (key, hash) = (slot.key(), self.hash(slot.key()));
        let number = self.pool.intern(profile, self.now).unwrap_or_else(|| {
            step.report(&slot, false, Reason::StoreFull, Kind::radio(key.system()));
            EMPTY
        });
        let peer = if step.cause.origin == Origin::Wire { step.cause.peer } else { slot.peer() };
        slot.set_profile(number, peer);
        slot.stamp = slot.stamp.max(step.cause.stamp);
        self.account(&slot, true);
        self.make_room(step.effects, key, peer);

        let old = if key.is_tlli() {
            self.tllis.put(hash, slot)
        } else {
            if !slot.is_gprs() {
                self.index(step, &self.records.get(key, hash).unwrap_or(Slot::new(key)), &mut slot);
            }
            self.records.put(hash, slot)
        };
        self.trust().changed(hash);
        if self.journals.take(step.cause.origin) {
            self.journal_store(step, old, slot);
        }
        if let Some(old) = old {
            self.account(&old, false);
        }
        slot
    }

    /// Writes an S1 or N2 record in which only what follows its phone has changed. The journals get
    /// it only as a sign of life.
    pub fn store_tracking(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        old: &Slot,
        mut slot: Slot,
    ) {
        self.index(step, old, &mut slot);
        let hash = self.hash(slot.key());
        if let Some(entry) = self.records.get_mut(slot.key(), hash) {
            *entry = slot;
        }
        self.trust().changed(hash);
        if self.journals.take(step.cause.origin)
            && self.period(old.stamp) != self.period(slot.stamp)
        {
            let mut before = slot;
            before.stamp = old.stamp;
            self.journal_store(step, Some(before), slot);
        }
    }

    /// A record that only stays in use is journalled once in each period.
    #[inline]
    pub fn period(&self, stamp: Stamp) -> u64 {
        stamp / (self.commons.ttl / 4).max(1)
    }

    /// Brings the aliases of an S1 or N2 record up to date. It loses one for which the index has no room.
    fn index(&mut self, step: &mut Step<'_, impl Effects>, old: &Slot, new: &mut Slot) {
        let locator = self.commons.seed.locate(new.key());
        if old.linked() != new.linked() {
            if let Some(former) = old.linked() {
                self.commons.aliases.withdraw(Alias::Temporary(former), locator);
                self.totals.temporary_entries -= 1;
            }
            match new.linked() {
                Some(link) if self.claim(step, new, link, Alias::Temporary(link), locator) => {
                    self.totals.temporary_entries += 1
                }
                _ => new.set_temporary(None),
            }
        }
        let (former, tunnels) = (old.tracking.tunnels, new.tracking.tunnels);
        if former != tunnels {
            for gone in former.iter().filter(|&tunnel| !tunnels.contains(tunnel)) {
                self.commons.aliases.withdraw(Alias::Tunnel(gone), locator);
            }
            for tunnel in tunnels.iter().filter(|&tunnel| !former.contains(tunnel)) {
                if !self.claim(step, new, new.key(), Alias::Tunnel(tunnel), locator) {
                    new.tracking.tunnels = new.tracking.tunnels.without(tunnel);
                }
            }
        }
        if let (Some(imsi), PagingIndex::Unknown | PagingIndex::Seen(_)) =
            (new.imsi(), new.tracking.paging_index())
        {
            new.tracking.set_paging_index(PagingIndex::Known(imsi.paging_index()));
        }
    }

    /// Enters an alias, and tells the records that had it.
    fn claim(
        &self,
        step: &mut Step<'_, impl Effects>,
        slot: &Slot,
        key: Key,
        alias: Alias,
        by: Locator,
    ) -> bool {
        let rivals = self.commons.aliases.holders(alias);
        for (at, &rival) in rivals.as_slice().iter().enumerate() {
            let facts = self.pool.get(slot.profile()).facts();
            let claim = Claim {
                alias,
                core_pool: facts.core_pool,
                by: Some(by),
                crowds_out: at == Holders::MOST - 1,
            };
            // What another appliance last saw of a ciphered phone is older than its row.
            let is_weak =
                step.cause.origin == Origin::Peer && !facts.flags.intersects(Flags::VOUCHED);
            let cause = Cause { stamp: if is_weak { 0 } else { step.cause.stamp }, ..step.cause };
            step.effects.send(RecordCommand {
                key,
                cause,
                action: Action::Claim(claim),
                route: Route::Holder(rival),
            });
        }
        self.commons.aliases.enter(alias, by)
    }

    fn journal_store(&mut self, step: &Step<'_, impl Effects>, old: Option<Slot>, slot: Slot) {
        let (origin, key, stamp) = (step.cause.origin, slot.filed_under(), slot.stamp);
        let is_record = self.is_record(&slot);
        let was_record = old.filter(|old| self.is_record(old));
        if let Some(old) = was_record.filter(|old| !is_record || old.filed_under() != key) {
            // Just before the stamp, so that it cannot undo the write that replaces the record.
            self.journals.write(
                Entry::Remove {
                    key: old.filed_under(),
                    stamp: (stamp - 1).max(old.stamp * u64::from(is_record)),
                },
                origin,
            );
        }
        let old = old.filter(|old| !old.is_copy() && old.filed_under() == key);
        let essence =
            |slot: &Slot| (slot.linked(), slot.profile(), slot.device(), self.period(slot.stamp));
        let is_news = |old: Slot| essence(&old) != essence(&slot) || self.is_suspect(&old, false);
        if is_record && (origin == Origin::Api || old.is_none_or(is_news)) {
            let own_link = |slot: &Slot| slot.linked().filter(|_| !key.is_temporary());
            let context = Context {
                old: old.map(|old| (own_link(&old), &**self.pool.get(old.profile()))),
                taught: step.teaches && step.key == slot.key(),
            };
            self.journals.write_over(put(&self.pool, &slot), origin, context);
        }
    }

    /// Journals a record as it is.
    pub fn journal_again(&mut self, slot: &Slot) {
        self.journals.write(put(&self.pool, slot), Origin::Upkeep);
    }

    /// Takes an entry out, reports what is lost with it, and tells its other half on Gb.
    pub fn evict(&mut self, step: &mut Step<'_, impl Effects>, slot: Slot, reason: Reason) {
        if self.is_record(&slot) {
            self.report_deleted(step, &slot, reason, u8::MAX);
        }
        self.discard(&step.cause, slot);
        match slot.linked() {
            Some(link) if link.is_tlli() => self.drop_link(step, slot.key(), link),
            Some(imsi) if imsi.is_imsi() && !self.flags(&slot).contains(Flags::TRANSIENT) => step
                .send(
                    imsi,
                    Action::Invalidation(Invalidation {
                        via: Some(slot.key()),
                        ..Invalidation::UNLINK
                    }),
                ),
            _ => {}
        }
    }

    /// Takes an entry out, and tells only the journals.
    pub fn discard(&mut self, cause: &Cause, slot: Slot) {
        let (key, hash) = (slot.key(), self.hash(slot.key()));
        let removed = if key.is_tlli() {
            self.tllis.remove(key, hash)
        } else {
            self.records.remove(key, hash)
        };
        let Some(slot) = removed else { return };
        if !slot.is_gprs() {
            let aliases = slot.linked().map(Alias::Temporary).into_iter();
            for alias in aliases.chain(slot.tracking.tunnels.iter().map(Alias::Tunnel)) {
                self.commons.aliases.withdraw(alias, self.commons.seed.locate(key));
            }
            self.totals.temporary_entries -= u64::from(slot.link != 0);
        }
        if self.is_record(&slot) {
            let stamp = slot.stamp.max(cause.stamp.saturating_sub(1));
            self.journals.write(Entry::Remove { key: slot.filed_under(), stamp }, cause.origin);
        }
        self.trust().changed(hash);
        self.account(&slot, false);
    }

    pub fn report_deleted(
        &self,
        step: &mut Step<'_, impl Effects>,
        slot: &Slot,
        reason: Reason,
        parts: u8,
    ) {
        for (kind, _) in self.pool.get(slot.profile()).capabilities(slot.key().system()) {
            if parts >> kind.part() & 1 != 0 {
                step.report(slot, true, reason, kind);
            }
        }
    }

    /// Sends a Gb record to its TLLI.
    pub fn send_copy(&mut self, step: &mut Step<'_, impl Effects>, slot: &Slot, cell: u64) {
        if let Some((tlli, imsi)) = slot.linked().filter(|link| link.is_tlli()).zip(slot.imsi()) {
            let profile = if self.owns(self.hash(tlli)) {
                self.pool.acquire(slot.profile());
                Carried::Here(slot.profile())
            } else {
                Carried::Shared(self.pool.get(slot.profile()).clone())
            };
            let cause = Cause { stamp: slot.stamp, ..step.cause };
            step.effects.send(RecordCommand::new(
                tlli,
                cause,
                Action::Copy { imsi, detail: cell, profile },
            ));
        }
    }

    /// Removes an IMSI's copy under a TLLI: at once if it is here, so that no later operation builds on it.
    pub fn drop_link(&mut self, step: &mut Step<'_, impl Effects>, imsi: Key, link: Key) {
        let Some(imsi) = imsi.as_imsi().filter(|_| link.is_tlli()) else { return };
        if self.owns(self.hash(link)) {
            self.drop_copy(&step.cause, link, imsi);
        }
        // Also if it is here: a copy may still be on its way.
        step.send(link, Action::Drop { imsi });
    }

    pub fn drop_copy(&mut self, cause: &Cause, tlli: Key, imsi: Imsi) {
        let copy = self.tllis.get(tlli, self.hash(tlli)).filter(|slot| slot.imsi() == Some(imsi));
        // A newer copy has told its IMSI of itself, and is dropped again if that is stale too.
        let stale = |slot: &Slot| slot.stamp <= cause.stamp || cause.origin == Origin::Api;
        if let Some(copy) =
            copy.filter(|slot| stale(slot) && !self.flags(slot).contains(Flags::TRANSIENT))
        {
            self.discard(cause, copy);
        }
    }

    #[inline]
    fn make_room(&mut self, effects: &mut impl Effects, key: Key, peer: Peer) {
        let ([of_records, of_tllis], seed) = (&mut self.victims, &self.commons.seed);
        let victim = if key.is_tlli() {
            of_tllis.for_room(&self.tllis, seed, key, peer)
        } else {
            of_records.for_room(&self.records, seed, key, peer)
        };
        if let Some(victim) = victim {
            self.push_out(victim, effects);
        }
    }

    /// Gives up the peer's stalest records, so that their capabilities may leave the store.
    pub fn relieve_store(&mut self, peer: Peer, effects: &mut impl Effects) {
        for _ in 0..self.records.shares().held_by(peer).min(2) {
            if let Some(victim) =
                self.victims[0].stalest(&self.records, &self.commons.seed, Some(peer))
            {
                self.push_out(victim, effects);
            }
        }
        for _ in 0..self.tllis.shares().held_by(peer).min(2) {
            if let Some(victim) =
                self.victims[1].stalest(&self.tllis, &self.commons.seed, Some(peer))
            {
                self.push_out(victim, effects);
            }
        }
        self.pool.collect(Stamp::MAX);
    }

    fn push_out(&mut self, victim: Slot, effects: &mut impl Effects) {
        let cause = Cause::without_frame(Origin::Upkeep, victim.stamp);
        let mut step = Step::new(victim.key(), self.hash(victim.key()), cause, effects);
        self.totals.evicted += u64::from(self.is_record(&victim));
        self.evict(&mut step, victim, Reason::Evicted);
    }
}

fn put<'a>(pool: &'a Pool, slot: &Slot) -> Entry<'a> {
    let key = slot.filed_under();
    Entry::Put {
        key,
        link: slot.linked().filter(|_| !key.is_temporary()),
        device: slot.device(),
        stamp: slot.stamp,
        profile: pool.get(slot.profile()),
        tracking: slot.tracking,
    }
}
