//! What one core node does wrong, with the first messages that show it.

use super::report::{Example, Fault, Finding};
use super::words::number;
use std::collections::BTreeMap;

const EXAMPLES: usize = 5;
/// Omitted sizes beyond so many are kept with the next smaller one.
const MOST_SIZES: usize = 256;

#[derive(Clone, Default)]
struct Evidence {
    count: u64,
    examples: Vec<Example>,
}

impl Evidence {
    fn add(&mut self, example: impl FnOnce() -> Example) {
        self.count += 1;
        if self.examples.len() < EXAMPLES {
            self.examples.push(example());
        }
    }

    fn absorb(&mut self, other: Self) {
        self.count += other.count;
        self.examples.extend(other.examples);
        self.examples.sort_by(|a, b| (&a.time, a.frame).cmp(&(&b.time, b.frame)));
        self.examples.truncate(EXAMPLES);
    }
}

#[derive(Default)]
pub struct Faults {
    evidence: BTreeMap<Fault, Evidence>,
    longest_sent: usize,
    longest_cut: usize,
    /// The omissions of capabilities longer than any that the node has sent, by their size.
    omitted: BTreeMap<usize, Evidence>,
}

impl Faults {
    pub fn add(&mut self, fault: Fault, example: impl FnOnce() -> Example) {
        self.evidence.entry(fault).or_default().add(example);
    }

    /// The node sent a whole capability of this size.
    pub fn sent(&mut self, size: usize) {
        self.longest_sent = self.longest_sent.max(size);
        // Size was not the cause of these.
        while let Some(entry) = self.omitted.first_entry().filter(|entry| *entry.key() <= size) {
            self.evidence.entry(Fault::Omits).or_default().absorb(entry.remove());
        }
    }

    pub fn truncated(&mut self, size: usize, example: impl FnOnce() -> Example) {
        self.longest_cut = self.longest_cut.max(size);
        self.add(Fault::Truncates, example);
    }

    /// The node omitted a capability of this size that it had been told.
    pub fn omitted(&mut self, size: usize, example: impl FnOnce() -> Example) {
        if size <= self.longest_sent {
            return self.add(Fault::Omits, example);
        }
        self.omitted.entry(size).or_default().add(example);
        if self.omitted.len() > MOST_SIZES
            && let Some((_, largest)) = self.omitted.pop_last()
            && let Some(mut next) = self.omitted.last_entry()
        {
            next.get_mut().absorb(largest);
        }
    }

    pub fn findings(&self, node: &str) -> Vec<Finding> {
        let mut evidence = self.evidence.clone();
        let shortest_omitted = self.omitted.keys().next().copied();
        // A node that omits short capabilities as often as long ones shows no limit.
        let [long, short] = [
            self.omitted.values().map(|size| size.count).sum(),
            evidence.get(&Fault::Omits).map_or(0, |short| short.count),
        ];
        let fault = match self.longest_sent.max(self.longest_cut) {
            0 => Fault::KeepsNone,
            _ if long > short && self.longest_sent > 0 => Fault::SizeLimit,
            _ => Fault::Omits,
        };
        for size in self.omitted.values() {
            evidence.entry(fault).or_default().absorb(size.clone());
        }

        let finding = |(fault, Evidence { count, examples })| Finding {
            node: node.into(),
            fault,
            text: self.describe(fault, count, shortest_omitted.unwrap_or(0)),
            count,
            longest_sent: match fault {
                Fault::SizeLimit => Some(self.longest_sent),
                Fault::Truncates => Some(self.longest_cut),
                _ => None,
            },
            shortest_omitted: shortest_omitted.filter(|_| fault == Fault::SizeLimit),
            examples,
        };
        evidence.into_iter().map(finding).collect()
    }

    fn describe(&self, fault: Fault, count: u64, shortest_omitted: usize) -> String {
        let [sent, cut, omitted] =
            [self.longest_sent, self.longest_cut, shortest_omitted].map(|size| number(size as u64));
        match fault {
            Fault::KeepsNone => format!("keeps no capability, not even one of {omitted} octets"),
            // One omission may be a deletion for a cause that this link does not show.
            Fault::SizeLimit => format!(
                "{} a size limit: it sends capabilities of up to {sent} octets, and none of {omitted} or more",
                if count > 1 { "has" } else { "may have" }
            ),
            Fault::Truncates => format!("truncates capabilities to {cut} octets"),
            Fault::Omits => "omits capabilities that it was told".into(),
            Fault::IgnoresPagingPart => {
                "pages without the paging capability that it was told".into()
            }
            Fault::SendsSuperseded => {
                "sends a superseded capability, not the one last reported".into()
            }
            Fault::SendsDuringAttach => {
                "sends a capability during an attach, which should have deleted it".into()
            }
            Fault::RefusesCapabilityUpdate => "refuses RA-CAPABILITY-UPDATE".into(),
        }
    }
}
