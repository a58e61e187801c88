//! All that is counted for one core node, or for several together.

use super::capabilities::Tally;
use super::report::{Cause, Counts, Enquiries, Figures, Finding};
use super::verdict::verdict;
use crate::types::Reason;
use std::collections::BTreeMap;

#[derive(Clone, Default)]
pub struct Reasons(BTreeMap<Reason, u64>);

impl Reasons {
    pub fn add(&mut self, reason: Reason, count: u64) {
        *self.0.entry(reason).or_default() += count;
    }

    fn absorb(&mut self, other: &Self) {
        other.0.iter().for_each(|(reason, count)| self.add(*reason, *count));
    }

    fn report(&self) -> Vec<Cause> {
        let cause = |(reason, &count): (&Reason, &u64)| Cause {
            reason: reason.name().into(),
            count,
            meaning: reason.help().into(),
        };
        let mut causes: Vec<_> = self.0.iter().map(cause).collect();
        causes.sort_by_key(|cause| std::cmp::Reverse(cause.count));
        causes
    }
}

#[derive(Clone, Default)]
pub struct Sums {
    pub counts: Counts,
    pub setups_not_filled: Reasons,
    pub pages_not_filled: Reasons,
    pub gb_not_answered: Reasons,
    pub enquiries: Enquiries,
    pub capabilities: Tally,
}

impl Sums {
    pub fn absorb(&mut self, other: &Self) {
        self.counts += other.counts;
        self.setups_not_filled.absorb(&other.setups_not_filled);
        self.pages_not_filled.absorb(&other.pages_not_filled);
        self.gb_not_answered.absorb(&other.gb_not_answered);
        self.enquiries += other.enquiries;
        self.capabilities.absorb(&other.capabilities);
    }

    pub fn report(&self, mut findings: Vec<Finding>) -> Figures {
        let enquiries = self.enquiries;
        findings.sort_by_key(|finding| std::cmp::Reverse(finding.count));
        let setups_not_filled = self.setups_not_filled.report();
        let (need, verdict) = verdict(&self.counts, &enquiries, &findings, &setups_not_filled);
        Figures {
            need,
            verdict,
            counts: self.counts,
            setups_not_filled,
            pages_not_filled: self.pages_not_filled.report(),
            gb_not_answered: self.gb_not_answered.report(),
            enquiries,
            findings,
            capabilities: self.capabilities.report(),
        }
    }
}
