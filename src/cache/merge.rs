//! What a change makes of a record's profile. These functions are pure.

use super::profile::{Draft, Flags};
use super::record_command::{Invalidation, Update};
use crate::types::{Kind, NB_IOT_RADIO, QMC_CONFIG, RADIO};

/// What is known of a temporary identity, and goes with it.
pub(super) const OF_THE_LINK: Flags = Flags::VOUCHED
    .union(Flags::GUTI_MAY_HAVE_CHANGED)
    .union(Flags::CONTESTED)
    .union(Flags::TRANSIENT);
const VOICE: Flags = Flags::VOICE_KNOWN.union(Flags::VOICE_SUPPORTED);

/// How an update stands to the record that it meets.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    /// Whether the capabilities that are held are still the phone's.
    pub keeps: bool,
    /// Whether the record may have changed unseen.
    pub is_suspect: bool,
    /// The marks that no longer hold.
    pub stale: Flags,
    pub from_wire: bool,
}

pub(super) struct Merged<'a> {
    pub draft: Draft<'a>,
    /// A bit for each part whose update was only the start of what is held, and was left out.
    pub cut_off: u8,
}

pub(super) fn merge<'a>(
    held: Draft<'a>,
    update: &'a Update,
    circumstances: Circumstances,
) -> Merged<'a> {
    let Circumstances { keeps, is_suspect, stale, from_wire } = circumstances;
    let (mut draft, mut cut_off) = (if keeps { held } else { Draft::default() }, 0);
    if !keeps {
        draft.parts[QMC_CONFIG] = held.parts[QMC_CONFIG];
        draft.facts.flags = held.facts.flags & (OF_THE_LINK | Flags::SUPPLIED);
        draft.facts.core_pool = held.facts.core_pool;
    } else if is_suspect {
        draft.facts.flags |= Flags::UNCONFIRMED;
    }

    if let Some(radio) =
        [RADIO, NB_IOT_RADIO].into_iter().find(|&radio| update.parts[radio].is_some())
    {
        if draft.parts[radio] != update.parts[radio].as_ref() {
            draft.facts.flags -= VOICE;
            if draft.facts.flags.contains(Flags::UNCONFIRMED) && from_wire {
                draft.parts[..QMC_CONFIG].fill(None);
            } else if radio == RADIO && draft.facts.area != update.area && from_wire {
                // The parts beside it may be of the other access.
                draft.parts[1..NB_IOT_RADIO].fill(None);
            }
        }
        if radio == RADIO {
            draft.facts.area = update.area;
        }
        draft.facts.flags -= Flags::UNCONFIRMED | Flags::DETACHED | Flags::FROM_PEER;
    }

    for (place, (new, part)) in update.parts.iter().zip(&mut draft.parts).enumerate() {
        match (new, *part) {
            // A core that truncates gives back the start of what it was given.
            (Some(new), Some(held))
                if from_wire
                    && Kind::is_radio_part(place)
                    && new.len() < held.len()
                    && held.starts_with(new) =>
            {
                cut_off |= 1 << place
            }
            (Some(new), _) => *part = Some(new),
            (None, _) if update.clear >> place & 1 != 0 => *part = None,
            (None, _) => {}
        }
    }

    let facts = &mut draft.facts;
    facts.flags = (facts.flags - stale - update.unset) | update.set;
    facts.gateway = update.gateway.or(facts.gateway);
    facts.security = update.evidence.security.or(facts.security);
    // A binding names no core pool, and one left from a former identity would keep deletions out.
    facts.core_pool = update
        .evidence
        .core_pool
        .or(facts.core_pool)
        .filter(|_| !facts.flags.contains(Flags::BOUND));
    Merged { draft, cut_off }
}

pub(super) fn marked<'a>(mut draft: Draft<'a>, mark: &Invalidation, is_suspect: bool) -> Draft<'a> {
    let flags = &mut draft.facts.flags;
    if is_suspect {
        *flags |= Flags::UNCONFIRMED;
    }
    if mark.unlink || mark.forget.is_some() && flags.contains(Flags::UNCONFIRMED) {
        *flags -= Flags::VOUCHED;
    }
    if mark.forget.is_some() {
        draft.parts[..QMC_CONFIG].fill(None);
        draft.facts.area = None;
        *flags -= VOICE | Flags::UNCONFIRMED;
    }
    *flags = (*flags - mark.unset) | mark.set;
    draft
}
