//! Finds the entries that make room for newer ones.

use super::hash::Seed;
use super::peer::Peer;
use super::segments::Segments;
use super::slot::Slot;
use super::table::BUCKETS;
use crate::types::{Key, Stamp};

/// Of the entries that a search sees, this fraction is evicted before the next search.
const STALEST_FRACTION: usize = 32;
/// A search looks at no more segments than this.
const SEARCHED_SEGMENTS: usize = 8;

#[derive(Default)]
struct Sample {
    peer: Option<Peer>,
    /// The stalest last.
    list: Vec<(Stamp, Key)>,
}

/// One table's stalest entries: of all, and of one peer.
#[derive(Default)]
pub(super) struct Victims {
    samples: [Sample; 2],
    next_segment: usize,
}

impl Victims {
    /// The entry that must go before the table can take this key, if any. A peer that holds over a
    /// quarter of the table pays for itself, and one that holds over half pays for all.
    #[inline]
    pub fn for_room(
        &mut self,
        table: &impl Segments,
        seed: &Seed,
        key: Key,
        peer: Peer,
    ) -> Option<Slot> {
        let hash = seed.of_key(key);
        if table.has_room(hash) || table.get(key, hash).is_some() {
            return None;
        }
        if table.segment_is_full(hash) {
            return table.slots(table.segment_of(hash)).min_by_key(|slot| slot.stamp);
        }
        let holds = |peer, share| {
            (peer != Peer::CONTROL && table.shares().held_by(peer) > table.shares().limit() / share)
                .then_some(peer)
        };
        let heavy = holds(peer, 4).or_else(|| holds(table.shares().heaviest(), 2));
        heavy
            .and_then(|_| self.stalest(table, seed, heavy))
            .or_else(|| self.stalest(table, seed, None))
    }

    /// The stalest entry of a few segments, of one peer or of all.
    pub fn stalest(
        &mut self,
        table: &impl Segments,
        seed: &Seed,
        peer: Option<Peer>,
    ) -> Option<Slot> {
        let victims = &mut self.samples[usize::from(peer.is_some())];
        if std::mem::replace(&mut victims.peer, peer) != peer {
            victims.list.clear();
        }
        for searched in [false, true] {
            while let Some((stamp, key)) = victims.list.pop() {
                let slot = table.get(key, seed.of_key(key)).filter(|slot| slot.stamp == stamp);
                if slot.is_some() {
                    return slot;
                }
            }
            for _ in 0..if searched { 0 } else { SEARCHED_SEGMENTS.min(table.segment_count()) } {
                self.next_segment = self.next_segment.wrapping_add(1);
                let entries = table.slots(self.next_segment % table.segment_count());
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
