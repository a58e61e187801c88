//! Expiry, and the settling of doubts, in bounded steps through both tables.

use super::mark::{UNCONFIRM, mark_entry};
use super::record::Origin;
use super::record_command::{Cause, Effects};
use super::segments::Segments;
use super::slot::Slot;
use super::step::Step;
use super::table::BUCKETS;
use super::tables::Tables;
use super::tlli_table::SEGMENT_WAYS;
use crate::types::{Reason, SECOND, Stamp};

// A segment of either table is swept as this many places.
const _: () = assert!(SEGMENT_WAYS <= BUCKETS);

#[derive(Default)]
pub(super) struct Sweep {
    /// Doubts up to this stamp have been written into the entries that they cover.
    pub settled: Stamp,
    pub settling: Stamp,
    /// Its place, in buckets through the TLLIs and then the records.
    pub position: usize,
    pub due: Stamp,
    /// Those of the segment at `position`, at the last step.
    rebuilds: u32,
}

impl Sweep {
    /// Sweeps up to `buckets`. It passes every entry 16 times in a time to live.
    pub fn step(&mut self, tables: &mut Tables, buckets: usize, effects: &mut impl Effects) {
        let first = tables.tllis.segment_count();
        let total = (first + tables.records.segment_count()) * BUCKETS;
        let (segment, start) = (self.position / BUCKETS, self.position % BUCKETS);
        let of_records = segment.checked_sub(first);
        let (rebuilds, is_empty) = match of_records {
            Some(segment) => {
                (tables.records.rebuilds(segment), tables.records.segment(segment).is_empty())
            }
            None => (tables.tllis.rebuilds(), tables.tllis.segment_is_empty(segment)),
        };
        let was_rebuilt = std::mem::replace(&mut self.rebuilds, rebuilds) != rebuilds;
        let (from, end) = if is_empty {
            (BUCKETS, BUCKETS)
        } else if was_rebuilt && start > 0 && self.settling > self.settled {
            // Entries may have moved behind the sweep, and one that settles a doubt must meet them all.
            (0, BUCKETS)
        } else {
            (start, (start + buckets).min(BUCKETS))
        };

        let latest_doubt = tables.trust().latest_doubt();
        for bucket in from..end {
            let slot = match of_records {
                Some(segment) => tables
                    .records
                    .segment(segment)
                    .get_bucket(bucket)
                    .filter(|slot| slot.stamp <= tables.horizon)
                    .copied(),
                None => tables.tllis.at(segment, bucket),
            };
            if let Some(slot) =
                slot.filter(|slot| slot.stamp <= tables.horizon || tables.has_expired(slot))
            {
                tend(tables, slot, effects);
            }
        }

        self.position += end - start;
        if self.position == total {
            (self.position, self.settled) = (0, self.settling);
            // Operations from before a doubt may still be in a ring for a moment.
            if latest_doubt + SECOND < tables.now {
                self.settling = latest_doubt;
            }
        }
        let period = if latest_doubt > self.settled { 10 * SECOND } else { Stamp::MAX };
        let pause =
            u128::from(period.min(tables.commons.ttl / 16)) * (end - start) as u128 / total as u128;
        self.due = tables.now + (pause as Stamp).min(SECOND / 10);
    }
}

fn tend(tables: &mut Tables, slot: Slot, effects: &mut impl Effects) {
    // The entry keeps its stamp, and with it its place in the order of eviction.
    let cause = Cause::without_frame(Origin::Upkeep, slot.stamp);
    let mut step = Step::new(slot.key(), tables.hash(slot.key()), cause, effects);
    if tables.has_expired(&slot) {
        tables.totals.expired += u64::from(tables.is_record(&slot));
        if slot.is_copy() {
            tables.discard(&cause, slot)
        } else {
            tables.evict(&mut step, slot, Reason::Expired)
        }
    } else if slot.stamp >= tables.trust().floor() && tables.is_suspect(&slot, false) {
        mark_entry(tables, &mut step, slot, UNCONFIRM);
    }
}
