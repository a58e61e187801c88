//! The history of one temporary identity: which records had it, and when a deletion named it.
//!
//! A member that sees such a deletion need not hold the record. This tells it which rows to clear,
//! and tells a member that publishes late what it missed.

use super::row::{Demand, Input, key_octets, put_optional, read_key};
use crate::types::{Key, Node, System};

const MOST_CLAIMS: usize = 16;
const MOST_DELETIONS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    pub since: u64,
    pub link: Key,
    pub owner: Key,
    pub core_pool: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deletion {
    pub at: u64,
    pub core_pool: Option<u64>,
}

/// Both lists are in order of time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claims {
    claims: Vec<Claim>,
    deletions: Vec<Deletion>,
}

/// Where a temporary identity is unique: a TLLI at its node, another in its core pool. None is anywhere.
pub fn scope(key: Key, core_pool: Option<u64>) -> Option<u64> {
    match key.system() {
        _ if key.is_imsi() => None,
        System::Gprs => (key.node != Node::ANY).then_some(key.node.0.into()),
        _ => core_pool,
    }
}

fn overlap(a: Option<u64>, b: Option<u64>) -> bool {
    a.zip(b).is_none_or(|(a, b)| a == b)
}

impl Claim {
    /// An identity that the API binds without a node holds at every node.
    fn replaces(&self, earlier: &Self) -> bool {
        let anywhere = [self.link.node, earlier.link.node].contains(&Node::ANY);
        self.link == earlier.link
            || (anywhere
                && self.owner != earlier.owner
                && overlap(self.core_pool, earlier.core_pool))
    }
}

impl Claims {
    /// Unless its time is `exact`, a claim that is already listed keeps the time that it has.
    pub fn claim(&mut self, new: Claim, exact: bool) {
        let same = |old: &&mut Claim| (old.link, old.owner) == (new.link, new.owner);
        match self.claims.iter_mut().find(same) {
            Some(old) if exact && new.since > old.since => *old = new,
            Some(old) => old.core_pool = old.core_pool.or(new.core_pool),
            // Of two with equal times, the one that was listed first stays the later.
            None => self.claims.insert(0, new),
        }
        self.claims.sort_by_key(|claim| claim.since);
    }

    pub fn delete(&mut self, deletion: Deletion) {
        self.deletions.push(deletion);
        self.deletions.sort();
    }

    /// What the history demands of each owner's row. Obeying twice changes nothing, so a member
    /// that fails before it has written the rows loses nothing. The lists are then cut to size.
    pub fn settle(&mut self) -> Vec<(Key, Demand)> {
        let mut demands = Vec::new();
        let surplus = self.claims.len().saturating_sub(MOST_CLAIMS);
        for (index, claim) in self.claims.iter().enumerate() {
            let Claim { since, link, owner, core_pool } = *claim;
            let mut later = self.claims[index + 1..].iter();
            let next = later.clone().find(|next| next.replaces(claim));
            if link.system() != System::Gprs
                && later.any(|next| next.owner != owner && overlap(next.core_pool, core_pool))
            {
                demands.push((owner, Demand::Unshow { link }));
            }
            // A claim that is dropped could no longer be found by a deletion.
            let dropped = self.claims.last().filter(|_| index < surplus);
            let until = next.or(dropped).map(|next| next.since);
            let names_it = |deletion: &&Deletion| {
                (since..=until.unwrap_or(u64::MAX)).contains(&deletion.at)
                    && overlap(core_pool, deletion.core_pool)
            };
            if let Some(&Deletion { at, .. }) = self.deletions.iter().rfind(names_it) {
                let held = Some((link, since));
                demands.push((owner, Demand::Clear { at, held }));
            }
            demands.extend(until.map(|until| (owner, Demand::Unlink { link, since, until })));
        }
        self.claims.drain(..surplus);
        let all = std::mem::take(&mut self.deletions);
        for (index, deletion) in all.iter().enumerate() {
            if all[index + 1..].iter().all(|later| later.core_pool != deletion.core_pool) {
                self.deletions.push(*deletion);
            }
        }
        // At the limit, the oldest two become one that holds in every core pool.
        while self.deletions.len() > MOST_DELETIONS {
            self.deletions.remove(0);
            self.deletions[0].core_pool = None;
        }
        demands
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![self.claims.len() as u8, self.deletions.len() as u8];
        for claim in &self.claims {
            out.extend(claim.since.to_be_bytes());
            out.extend(key_octets(claim.link));
            out.extend(key_octets(claim.owner));
            put_optional(&mut out, claim.core_pool.map(u64::to_be_bytes));
        }
        for deletion in &self.deletions {
            out.extend(deletion.at.to_be_bytes());
            put_optional(&mut out, deletion.core_pool.map(u64::to_be_bytes));
        }
        out
    }

    pub fn decode(octets: &[u8]) -> Option<Self> {
        let (mut input, mut history) = (Input(octets), Self::default());
        let [claims, deletions] = input.take()?;
        for _ in 0..claims {
            history.claims.push(Claim {
                since: input.time()?,
                link: read_key(&input.take::<12>()?)?,
                owner: read_key(&input.take::<12>()?)?,
                core_pool: input.optional()?.map(u64::from_be_bytes),
            });
        }
        for _ in 0..deletions {
            history.deletions.push(Deletion {
                at: input.time()?,
                core_pool: input.optional()?.map(u64::from_be_bytes),
            });
        }
        Some(history)
    }
}
