//! Which decisions count as hits, and which as misses.

use crate::engine::{Counters, Outcome};
use crate::types::{Reason, System};

/// Why a capability that was wanted, and that the rules allow, is not supplied.
pub const MISSES: [Reason; 26] = [
    Reason::NoIdentity,
    Reason::UnknownSubscriber,
    Reason::NoCapability,
    Reason::NoImsi,
    Reason::LinkNotShown,
    Reason::ImeisvDiffers,
    Reason::SecurityDiffers,
    Reason::IdentityDiffers,
    Reason::Unconfirmed,
    Reason::Loading,
    Reason::GroupUnreachable,
    Reason::NotFetched,
    Reason::SctpAuth,
    Reason::Fragmented,
    Reason::WouldNotFit,
    Reason::UnsupportedHeader,
    Reason::MplsLabels,
    Reason::CoreOmitted,
    Reason::CutOff,
    Reason::SequenceGap,
    Reason::TunnelDiffers,
    Reason::AccessUnknown,
    Reason::Refresh,
    Reason::GrowthBudget,
    Reason::BackedOff,
    Reason::AboveMaxOctets,
];

pub fn hits(counters: &Counters, system: System) -> u64 {
    counters.events(system, Outcome::Answered, None)
        + counters.events(system, Outcome::Enriched, None)
}

/// The misses for each reason. A negative answer on Gb is one.
pub fn misses(counters: &Counters, system: System) -> impl Iterator<Item = (Reason, u64)> {
    MISSES.into_iter().map(move |reason| {
        let count = |outcome| counters.events(system, outcome, Some(reason));
        (reason, count(Outcome::Skipped) + count(Outcome::Answered))
    })
}
