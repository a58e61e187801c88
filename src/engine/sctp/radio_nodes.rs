//! What each radio node has shown that it can take, and its back-off. All workers share this, and it
//! outlives associations.

use crate::cache::Seed;
use crate::types::{Reason, SECOND, Stamp, described};
use crate::wire::ip::Address;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

const FIRST_PERIOD: Stamp = 60 * SECOND;
/// Each try after a refusal fails a call, and a refusal is no accident.
const FIRST_PERIOD_AFTER_REFUSAL: Stamp = 600 * SECOND;
const LONGEST_PERIOD: Stamp = 24 * 3600 * SECOND;
/// Two harms further apart than this are two accidents.
const SUSPICION: Stamp = 600 * SECOND;
/// How long a radio node has to answer.
pub const PATIENCE: Stamp = 10 * SECOND;
const MOST_PROBES: usize = 16;

described! {
    /// What came of a grown message.
    Harm {
        Lost = "lost", "The core had to send it again.";
        Refused = "refused", "The radio node answered with a failure or an ERROR INDICATION that blames the message.";
        Failed = "failed", "The procedure failed for another cause.";
        Unanswered = "unanswered", "The radio node did not answer it.";
    }
}

/// A grown message, as far as its radio node's record goes.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    pub added: u32,
    /// Whether it takes IP fragments.
    pub is_fragmented: bool,
    /// A hash of the capability.
    pub capability: u32,
}

/// A radio node that is sent less than the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BackedOff {
    pub address: IpAddr,
    /// The innermost VLAN; 0 if untagged.
    pub vlan: u16,
    pub cause: Harm,
    /// The most octets that are still added to a message, if that is limited.
    pub max_octets: Option<u32>,
    /// Whether it is still sent what takes IP fragments.
    pub fragments: bool,
    pub since: Stamp,
    pub until: Stamp,
}

impl BackedOff {
    fn allows(&self, size: Size) -> bool {
        (self.fragments || !size.is_fragmented)
            && self.max_octets.is_none_or(|most| size.added <= most)
    }
}

#[derive(Clone, Copy)]
struct Strike {
    at: Stamp,
    harm: Harm,
    size: Size,
}

#[derive(Default)]
struct History {
    /// The most that was added to a message which it answered.
    answered: u32,
    takes_fragments: bool,
    /// A harm that may have been an accident.
    strike: Option<Strike>,
    /// It stays after its end, until the node has taken what it was spared.
    back_off: Option<(BackedOff, Size)>,
    /// Until then, a message is under way that the node has yet to show it can take.
    trial_until: Stamp,
}

pub struct RadioNode {
    address: Address,
    vlans: u64,
    /// While nothing is amiss: `answered`, above a bit for `takes_fragments`. It spares the lock.
    proven: AtomicU32,
    history: Mutex<History>,
}

impl RadioNode {
    #[inline(always)]
    pub(super) fn has_proven(&self, size: Size) -> bool {
        let proven = self.proven.load(Relaxed);
        size.added <= proven >> 1 && (proven & 1 != 0 || !size.is_fragmented)
    }

    /// None if another thread has the lock for long. A worker never waits for it.
    fn with_history<T>(&self, change: impl FnOnce(&mut History) -> T) -> Option<T> {
        let mut history: MutexGuard<'_, History> =
            (0..256).find_map(|_| self.history.try_lock().ok())?;
        let result = change(&mut history);
        let is_calm = history.strike.is_none() && history.back_off.is_none();
        self.proven.store(
            if is_calm { history.answered << 1 | u32::from(history.takes_fragments) } else { 0 },
            Relaxed,
        );
        Some(result)
    }

    /// Whether it may be sent such a message now. If so, the caller sends it.
    #[inline(always)]
    pub fn admits(&self, size: Size, now: Stamp) -> Result<(), Reason> {
        if self.has_proven(size) { Ok(()) } else { self.admits_with_care(size, now) }
    }

    #[inline(never)]
    fn admits_with_care(&self, size: Size, now: Stamp) -> Result<(), Reason> {
        let verdict = self.with_history(|history| {
            history.strike.take_if(|strike| now >= strike.at + SUSPICION);
            let exceeded = history
                .back_off
                .map(|(back_off, _)| back_off)
                .filter(|back_off| !back_off.allows(size));
            let repeats = |strike: Strike| {
                strike.harm != Harm::Lost
                    && strike.size.capability == size.capability
                    && now < strike.at + FIRST_PERIOD
            };
            if exceeded.is_some_and(|back_off| now < back_off.until)
                || history.strike.is_some_and(repeats)
            {
                return Err(Reason::BackedOff);
            }
            if exceeded.is_some() || size.is_fragmented && !history.takes_fragments {
                if now < history.trial_until {
                    return Err(Reason::GrowthBudget);
                }
                history.trial_until = now + PATIENCE;
            }
            Ok(())
        });
        verdict.unwrap_or(Err(Reason::GrowthBudget))
    }

    /// A message has reached the node, which has also `answered` it or not yet.
    #[inline(always)]
    pub fn note_success(&self, size: Size, answered: bool) {
        if self.has_proven(size) {
            return;
        }
        self.with_history(|history| {
            let disproves = |harm: Harm, harmful: Size, history: &History| match harm {
                Harm::Lost if harmful.is_fragmented => size.is_fragmented,
                Harm::Lost => size.added >= harmful.added || size.is_fragmented,
                Harm::Refused => answered && size.added >= harmful.added,
                _ => answered && harmful.added <= size.added.max(history.answered),
            };
            let was_on_trial = size.is_fragmented && !history.takes_fragments
                || history.back_off.is_some_and(|(back_off, _)| answered && !back_off.allows(size));
            if was_on_trial {
                history.trial_until = 0;
            }
            if history.strike.is_some_and(|strike| disproves(strike.harm, strike.size, history)) {
                history.strike = None;
            }
            if history.back_off.is_some_and(|(back_off, harmful)| {
                !back_off.allows(size) && disproves(back_off.cause, harmful, history)
            }) {
                history.back_off = None;
            }
            history.takes_fragments |= size.is_fragmented;
            history.answered = history.answered.max(if answered { size.added } else { 0 });
        });
    }

    /// True if this starts a back-off. `is_vague`: the cause does not tell a refusal from an accident.
    #[cold]
    pub fn note_harm(
        &self,
        size: Size,
        harm: Harm,
        is_vague: bool,
        sent: Stamp,
        now: Stamp,
    ) -> bool {
        let began = self.with_history(|history| {
            let harm = if is_vague && size.added > history.answered { Harm::Refused } else { harm };
            let loses_fragments = harm == Harm::Lost && size.is_fragmented;
            history.takes_fragments &= !loses_fragments;
            history.trial_until = 0;
            let former = history.back_off.map(|(back_off, _)| back_off);
            let running = former.filter(|former| now < former.until);
            if running.is_some_and(|running| !running.allows(size)) {
                return false;
            }
            // What was already under way at the last harm shares its accident.
            let is_second = history
                .strike
                .is_some_and(|strike| sent > strike.at && now < strike.at + SUSPICION);
            let fails_trial = former.is_some_and(|former| !former.allows(size));
            // A node that cannot take large messages has its accidents with the others too.
            let is_accident = former.is_some() && size.added <= history.answered;
            if harm != Harm::Refused && !fails_trial && (!is_second || is_accident) {
                history.strike = Some(Strike { at: now, harm, size });
                return false;
            }

            let first =
                if harm == Harm::Refused { FIRST_PERIOD_AFTER_REFUSAL } else { FIRST_PERIOD };
            let period = former.map_or(first, |former| {
                (2 * (former.until - former.since)).clamp(first, LONGEST_PERIOD)
            });
            let proven = Some(history.answered).filter(|&answered| answered < size.added);
            let limited = running.and_then(|running| running.max_octets);
            let max_octets = match limited {
                _ if loses_fragments => limited,
                Some(_) => Some(proven.unwrap_or(0)),
                None => Some(proven.unwrap_or(0).max(size.added / 2)),
            };
            let fragments = !loses_fragments && running.is_none_or(|running| running.fragments);
            let (address, vlan) = (self.address.to_ip(), self.vlans as u16 & 0xfff);
            let back_off = BackedOff {
                address,
                vlan,
                cause: harm,
                max_octets,
                fragments,
                since: now,
                until: now + period,
            };
            history.answered = history.answered.min(max_octets.unwrap_or(u32::MAX));
            (history.strike, history.back_off) = (None, Some((back_off, size)));
            true
        });
        began == Some(true)
    }
}

pub struct RadioNodes {
    places: Box<[OnceLock<Box<RadioNode>>]>,
    seed: Seed,
}

impl RadioNodes {
    pub fn new(associations: usize, seed: Seed) -> Self {
        Self {
            places: (0..2 * associations + MOST_PROBES).map(|_| OnceLock::new()).collect(),
            seed,
        }
    }

    /// A node's number. If the table is crowded, it is that of another node, whose fate it then shares.
    pub(super) fn number_of(&self, address: Address, vlans: u64) -> u32 {
        let first = self
            .seed
            .hash_pair(vlans, self.seed.hash_wide(address.0).0)
            .place(self.places.len() - MOST_PROBES + 1);
        let is_own = |&number: &usize| {
            let node = self.places[number].get_or_init(|| {
                Box::new(RadioNode { address, vlans, proven: 0.into(), history: Mutex::default() })
            });
            (node.address, node.vlans) == (address, vlans)
        };
        (first..first + MOST_PROBES).find(is_own).unwrap_or(first) as u32
    }

    #[inline(always)]
    pub(super) fn get(&self, number: u32) -> Option<&RadioNode> {
        self.places.get(number as usize)?.get().map(|node| &**node)
    }

    /// For the control plane: the nodes that are backed off at `now`, by address.
    pub fn backed_off(&self, now: Stamp) -> Vec<BackedOff> {
        let troubled = self
            .places
            .iter()
            .filter_map(OnceLock::get)
            .filter(|node| node.proven.load(Relaxed) == 0);
        let back_offs = troubled.filter_map(|node| {
            node.history.lock().unwrap_or_else(PoisonError::into_inner).back_off
        });
        let mut all: Vec<_> = back_offs
            .map(|(back_off, _)| back_off)
            .filter(|back_off| now < back_off.until)
            .collect();
        all.sort_by_key(|back_off| (back_off.address, back_off.vlan));
        all
    }
}
