//! Subscribers who are active while state loads. Their entries are newer than anything on disk,
//! but only the capabilities that were written meanwhile win over the stored ones.

use super::{Shard, Step};
use crate::cache::pool::Lookup;
use crate::cache::table::Slot;
use crate::cache::{Action, Basis, Effects, Flags, Index, Origin, Seed};
use crate::types::{NB_IOT_RADIO, QMC_CONFIG, RADIO};

const CAPABILITIES: u8 = !(1 << QMC_CONFIG);

/// For each IMSI that was active, a bit for each part that was set or deleted.
pub struct Overlap {
    written: Index<u8>,
    /// How many more IMSIs it takes. The stored records of later ones are dropped whole.
    room: usize,
}

impl Overlap {
    pub fn new(room: usize, seed: Seed) -> Self {
        Self { written: Index::new(seed), room }
    }

    pub fn note(&mut self, imsi: u64, action: &Action) {
        let known = self.written.get(imsi);
        if known.is_some() || self.room > 0 {
            self.room -= usize::from(known.is_none());
            self.written.insert(imsi, known.unwrap_or(0) | written_by(action));
        }
    }
}

fn written_by(action: &Action) -> u8 {
    match action {
        Action::Update(update) => {
            let cleared =
                update.clear | if update.basis == Basis::Fresh { CAPABILITIES } else { 0 };
            let parts = update.parts.iter().enumerate();
            parts.fold(cleared, |bits, (place, part)| bits | u8::from(part.is_some()) << place)
        }
        Action::Mark(mark) if mark.forget.is_some() => CAPABILITIES,
        Action::Qmc { .. } => 1 << QMC_CONFIG,
        Action::Remove { .. } | Action::Restore { .. } => u8::MAX,
        Action::Mark(_) | Action::Copy { .. } | Action::Drop { .. } | Action::Touch { .. } => 0,
    }
}

impl Shard {
    /// Gives a newer entry the parts of a change from disk that nothing has written since.
    pub(in crate::cache::shard) fn fill_from_disk(
        &mut self,
        step: &mut Step<'_, impl Effects>,
        newer: Slot,
        stored: &Lookup,
    ) {
        let applies =
            step.cause.origin == Origin::Disk && newer.stamp >= self.commons.trust.loading_since();
        let overlap = self.overlap.as_ref().filter(|_| applies);
        let Some(mut written) = overlap.and_then(|overlap| overlap.written.get(newer.id)) else {
            return;
        };
        let (held, stored) =
            (self.pool.get(newer.profile()).draft(), self.pool.resolve(stored).draft());
        let radios = [RADIO, NB_IOT_RADIO].into_iter().filter(|radio| written >> radio & 1 != 0);
        let taught = radios.clone().any(|radio| held.parts[radio].is_some());
        // The other parts were stored with another radio capability, so perhaps for another phone.
        let differs = radios
            .clone()
            .any(|radio| held.parts[radio].is_some() && held.parts[radio] != stored.parts[radio]);
        if differs {
            written |= CAPABILITIES;
        }
        let mut draft = held;
        for (place, part) in draft.parts.iter_mut().enumerate() {
            if written >> place & 1 == 0 {
                *part = stored.parts[place];
            }
        }
        if !taught && draft.parts[..QMC_CONFIG] != held.parts[..QMC_CONFIG] {
            draft.facts.flags |= Flags::UNCONFIRMED;
        }
        if draft != held {
            let profile = self.pool.look_up(draft);
            // The journal has the newer entry, so it needs this one too.
            step.cause.origin = Origin::Upkeep;
            let slot = self.store(step, newer, profile);
            self.send_copy(step, &slot, 0);
        }
    }
}
