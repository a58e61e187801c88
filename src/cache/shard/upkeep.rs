//! Expiry and eviction, both in bounded steps.

use super::{Shard, Step};
use crate::cache::table::{BUCKETS, Slot};
use crate::cache::{Cause, Effects, Flags, Mark, Origin, Peer};
use crate::types::{Key, Reason, SECOND, Stamp};

/// Of the entries that a search sees, this fraction is evicted before the next search.
const STALEST_FRACTION: usize = 32;
/// A search looks at no more segments than this.
const SEARCHED_SEGMENTS: usize = 8;

#[derive(Default)]
pub(super) struct Upkeep {
    /// Doubts up to this stamp have been written into the entries that they cover.
    pub settled: Stamp,
    settling: Stamp,
    /// The sweep's place, in buckets through both tables, and when it is next due.
    position: usize,
    due: Stamp,
    /// Those of the segment at `position`, at the last step.
    rebuilds: u32,
    /// For each table: the stalest entries of all, and of one peer.
    victims: [[Victims; 2]; 2],
    next_segment: usize,
}

#[derive(Default)]
struct Victims {
    peer: Option<Peer>,
    /// The stalest last.
    list: Vec<(Stamp, Key)>,
}

impl Shard {
    /// Sweeps up to `buckets`, if the sweep is due. It passes every entry 16 times in a time to live.
    #[inline]
    pub fn upkeep(&mut self, buckets: usize, effects: &mut impl Effects) {
        if self.now >= self.upkeep.due {
            self.pool.collect(self.now);
            self.sweep(buckets, effects);
        }
    }

    fn sweep(&mut self, buckets: usize, effects: &mut impl Effects) {
        let first = self.tables[0].segment_count();
        let total = (first + self.tables[1].segment_count()) * BUCKETS;
        let (segment, start) = (self.upkeep.position / BUCKETS, self.upkeep.position % BUCKETS);
        let (table, segment) =
            segment.checked_sub(first).map_or((0, segment), |segment| (1, segment));
        let rebuilds = self.tables[table].rebuilds(segment);
        let was_rebuilt = std::mem::replace(&mut self.upkeep.rebuilds, rebuilds) != rebuilds;
        let (from, end) = if self.tables[table].segment(segment).is_empty() {
            (BUCKETS, BUCKETS)
        } else if was_rebuilt && start > 0 && self.upkeep.settling > self.upkeep.settled {
            // Entries may have moved behind the sweep, and one that settles a doubt must meet them all.
            (0, BUCKETS)
        } else {
            (start, (start + buckets).min(BUCKETS))
        };
        let latest_doubt = self.commons.trust.latest_doubt();
        for bucket in from..end {
            if let Some(&slot) = self.tables[table].segment(segment).get_bucket(bucket) {
                self.tend(slot, effects);
            }
        }
        self.upkeep.position += end - start;
        if self.upkeep.position == total {
            self.upkeep.position = 0;
            self.upkeep.settled = self.upkeep.settling;
            // Operations from before a doubt may still be in a ring for a moment.
            if latest_doubt + SECOND < self.now {
                self.upkeep.settling = latest_doubt;
            }
        }
        let period = if latest_doubt > self.upkeep.settled { 10 * SECOND } else { Stamp::MAX };
        let pause =
            u128::from(period.min(self.commons.ttl / 16)) * (end - start) as u128 / total as u128;
        self.upkeep.due = self.now + (pause as Stamp).min(SECOND / 10);
    }

    fn tend(&mut self, slot: Slot, effects: &mut impl Effects) {
        if slot.stamp > self.horizon && !self.has_expired(&slot) {
            return;
        }
        // The entry keeps its stamp, and with it its place in the order of eviction.
        let mut step = Step {
            key: slot.key(),
            hash: self.hash(slot.key()),
            cause: Cause::without_frame(Origin::Upkeep, slot.stamp),
            effects,
        };
        if self.has_expired(&slot) {
            self.totals.expired += u64::from(self.is_record(&slot));
            if slot.is_copy() {
                self.discard(&step.cause, slot)
            } else {
                self.evict(&mut step, slot, Reason::Expired)
            }
        } else if slot.stamp >= self.commons.trust.floor() && self.is_suspect(&slot, false) {
            self.mark_entry(&mut step, slot, Mark::flags(Flags::UNCONFIRMED, Flags::empty()));
        }
    }

    /// Evicts until the table can take this key. A peer that holds over a quarter of it pays for
    /// itself, and one that holds over half pays for all.
    #[inline]
    pub(super) fn make_room(&mut self, step: &mut Step<'_, impl Effects>, key: Key, peer: Peer) {
        let (index, table) = (usize::from(key.is_imsi()), self.table(key));
        let crowded = table.segment_is_full(step.hash);
        if table.has_room(step.hash) || table.get(key, step.hash).is_some() {
            return;
        }
        let holds = |peer, share| {
            (peer != Peer::CONTROL && table.held_by(peer) > table.limit() / share).then_some(peer)
        };
        let heavy = holds(peer, 4).or_else(|| holds(table.heaviest(), 2));
        let victim = if crowded {
            table.segment(table.segment_of(step.hash)).iter().min_by_key(|slot| slot.stamp).copied()
        } else {
            heavy.and_then(|_| self.stalest(index, heavy)).or_else(|| self.stalest(index, None))
        };
        victim.inspect(|&victim| self.push_out(victim, step.effects));
    }

    /// Gives up the peer's stalest record, so that its capability may leave the store.
    pub(super) fn relieve_store(&mut self, peer: Peer, effects: &mut impl Effects) {
        for index in [1, 0] {
            for _ in 0..self.tables[index].held_by(peer).min(2) {
                self.stalest(index, Some(peer)).inspect(|&victim| self.push_out(victim, effects));
            }
        }
        self.pool.collect(Stamp::MAX);
    }

    fn push_out(&mut self, victim: Slot, effects: &mut impl Effects) {
        let cause = Cause::without_frame(Origin::Upkeep, victim.stamp);
        let mut step = Step { key: victim.key(), hash: self.hash(victim.key()), cause, effects };
        self.totals.evicted += u64::from(self.is_record(&victim));
        self.evict(&mut step, victim, Reason::Evicted);
    }

    /// The stalest entry of a few segments, of one peer or of all.
    fn stalest(&mut self, index: usize, peer: Option<Peer>) -> Option<Slot> {
        let (table, upkeep) = (&self.tables[index], &mut self.upkeep);
        let victims = &mut upkeep.victims[index][usize::from(peer.is_some())];
        if std::mem::replace(&mut victims.peer, peer) != peer {
            victims.list.clear();
        }
        for searched in [false, true] {
            while let Some((stamp, key)) = victims.list.pop() {
                let slot = table
                    .get(key, self.commons.seed.hash(key.id()))
                    .filter(|slot| slot.stamp == stamp);
                if slot.is_some() {
                    return slot;
                }
            }
            for _ in 0..if searched { 0 } else { SEARCHED_SEGMENTS.min(table.segment_count()) } {
                upkeep.next_segment = upkeep.next_segment.wrapping_add(1);
                let entries = table.segment(upkeep.next_segment % table.segment_count()).iter();
                victims.list.extend(
                    entries
                        .filter(|slot| peer.is_none_or(|peer| slot.peer() == peer))
                        .map(|slot| (slot.stamp, slot.key())),
                );
                if victims.list.len() >= BUCKETS / 8 {
                    break;
                }
            }
            let count = victims.list.len().div_ceil(STALEST_FRACTION);
            if count < victims.list.len() {
                victims.list.select_nth_unstable(count);
                victims.list.truncate(count);
            }
            victims.list.sort_unstable_by(|a, b| b.cmp(a));
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Commons, Op, Seed, Store, Trust};
    use crate::types::{Node, System};
    use std::{collections::VecDeque, sync::Arc};

    #[test]
    fn a_doubt_reaches_the_entries_that_move_behind_the_sweep() {
        for steps in 1..=20 {
            let commons = Commons {
                workers: 1,
                capacity: 6500,
                ttl: 1000 * SECOND,
                seed: Seed::fixed(steps),
                store: Arc::new(Store::new(1 << 20)),
                trust: Arc::new(Trust::new(1, 6500)),
            };
            let mut shard = Shard::new(commons, 0, Default::default(), Vec::new()).unwrap();
            let key = |number| Key::temporary(System::Gprs, number, Node(1));
            // The last to come lie far from their own buckets, and go back there in a rebuild.
            for key in (0..6500).map(key) {
                let slot = Slot { stamp: SECOND, ..Slot::new(key) };
                shard.account(&slot, true);
                shard.tables[0].insert(shard.hash(key), slot);
            }
            for key in (0..6000).map(key) {
                shard.tables[0].remove(key, shard.hash(key)).unwrap();
            }
            shard.doubt(key(6000), 2 * SECOND);
            shard.set_time(4 * SECOND);
            let (mut ops, mut taken) = (VecDeque::<Op>::new(), 0);
            while shard.upkeep.settled == 0 {
                if shard.upkeep.settling == 0 {
                    // Straight to the pass that settles.
                    shard.upkeep.position = BUCKETS;
                }
                shard.sweep(256, &mut ops);
                taken += 1;
                if taken == 1 + steps {
                    shard.tables[0].rebuild(0);
                }
            }
            let marked = |slot: &&Slot| shard.flags(slot).contains(Flags::UNCONFIRMED);
            assert_eq!(shard.tables[0].segment(0).iter().filter(marked).count(), 500, "{steps}");
        }
    }
}
