//! Traffic while state loads. What it writes is newer than anything on disk, but only the
//! capabilities that were written meanwhile win over the stored ones.

use super::hash::Seed;
use super::index::Index;
use super::pool::Lookup;
use super::profile::Flags;
use super::record::Origin;
use super::record_command::{Action, Effects, Link, MergePolicy};
use super::slot::Slot;
use super::step::Step;
use super::tables::Tables;
use crate::types::{NB_IOT_RADIO, QMC_CONFIG, RADIO};

const CAPABILITIES: u8 = !(1 << QMC_CONFIG);

/// For each IMSI that was active, a bit for each part that was set or deleted.
pub(super) struct Loading {
    written: Index<u8>,
    /// How many more IMSIs it takes. The stored records of later ones are dropped whole.
    room: usize,
}

impl Loading {
    pub fn new(room: usize, seed: Seed) -> Self {
        Self { written: Index::new(seed), room }
    }

    /// Called before each action.
    pub fn note(&mut self, tables: &Tables, step: &Step<'_, impl Effects>, action: &Action) {
        let (imsi, origin) = (step.key.id(), step.cause.origin);
        if step.key.is_imsi() && !matches!(origin, Origin::Disk | Origin::Upkeep) {
            let known = self.written.get(imsi);
            if known.is_some() || self.room > 0 {
                self.room -= usize::from(known.is_none());
                self.written.insert(imsi, known.unwrap_or(0) | written_by(action));
            }
        }
        if origin == Origin::Wire && takes_away(action) {
            tables.trust().mark_while_loading(tables.hash(step.key));
            if let Action::Update(update) = action
                && let Link::Given(given) = update.link
            {
                tables.trust().mark_while_loading(tables.hash(given));
            }
        }
    }

    /// Gives a newer entry the parts of a change from disk that nothing has written since.
    pub fn fill_from_disk(
        &self,
        tables: &mut Tables,
        step: &mut Step<'_, impl Effects>,
        newer: Slot,
        stored: &Lookup,
    ) {
        let applies =
            step.cause.origin == Origin::Disk && newer.stamp >= tables.trust().loading_since();
        let Some(mut written) = self.written.get(newer.id).filter(|_| applies) else { return };
        let (held, stored) =
            (tables.pool.get(newer.profile()).draft(), tables.pool.resolve(stored).draft());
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
            let profile = tables.pool.look_up(draft);
            // The journal has the newer entry, so it needs this one too.
            step.cause.origin = Origin::Upkeep;
            let slot = tables.store(step, newer, profile);
            tables.send_copy(step, &slot, 0);
        }
    }
}

/// Whether the action could make a record less fit to be supplied.
fn takes_away(action: &Action) -> bool {
    match action {
        Action::Invalidation(_) => true,
        Action::Update(update) => {
            update.clear != 0
                || update.set.intersects(Flags::WITHHELD | Flags::GUTI_MAY_HAVE_CHANGED)
                || matches!(update.link, Link::Given(_))
        }
        _ => false,
    }
}

fn written_by(action: &Action) -> u8 {
    match action {
        Action::Update(update) => {
            let cleared = update.clear
                | if update.merge_policy == MergePolicy::Fresh { CAPABILITIES } else { 0 };
            let parts = update.parts.iter().enumerate();
            parts.fold(cleared, |bits, (place, part)| bits | u8::from(part.is_some()) << place)
        }
        Action::Invalidation(mark) if mark.forget.is_some() => CAPABILITIES,
        Action::Remove { .. } | Action::Restore { .. } => u8::MAX,
        _ => 0,
    }
}
