//! What the wire has shown of the network: which addresses are one core node, and each area's access.
//! Every worker has a copy.

use crate::engine::mail::Outboxes;
use crate::engine::mail::ue::{Fact, WorkerMessage};
use crate::types::{Access, Area, Node, same_core_pool};
use foldhash::fast::RandomState;
use hashbrown::HashMap;

/// Beyond these, nothing more is learned.
const MOST_NODES: usize = 4096;
const MOST_AREAS: usize = 1 << 18;
pub const MOST_SERVED: usize = 64;

/// How the core node that serves a phone stands to the one that served a record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CoreRelation {
    #[default]
    Same,
    Unknown,
    /// They serve different GUMMEIs or GUAMIs.
    OtherNode,
    /// `[[network]]` sets them apart.
    OtherNetwork,
}

struct CoreNode {
    vlans: u64,
    /// The lowest of the nodes that are known to be one with it.
    first: u32,
    /// Sorted.
    served: Vec<(u64, u16)>,
    is_complete: bool,
    ciphers: bool,
}

#[derive(Default)]
pub struct Topology {
    named: Vec<Node>,
    nodes: HashMap<u32, CoreNode, RandomState>,
    /// An area is only ever like a lower one.
    areas: HashMap<Area, Access, RandomState>,
    gateways: HashMap<u32, bool, RandomState>,
    /// Rises with each change.
    pub version: u64,
}

impl Topology {
    pub fn new(named: Vec<Node>) -> Self {
        Self { named, ..Self::default() }
    }

    /// Takes in what this worker has seen, and tells the others if it is news.
    #[cold]
    pub fn announce(&mut self, fact: &Fact, outboxes: &mut Outboxes) {
        if self.learn(fact) {
            outboxes.broadcast(|| WorkerMessage::Learned(fact.clone()));
        }
    }

    /// True if it is news.
    pub fn learn(&mut self, fact: &Fact) -> bool {
        let is_news = match *fact {
            Fact::CoreNode { node, vlans } => {
                let new = CoreNode {
                    vlans,
                    first: node,
                    served: Vec::new(),
                    is_complete: false,
                    ciphers: false,
                };
                self.nodes.len() < MOST_NODES && self.nodes.try_insert(node, new).is_ok()
            }
            Fact::SameCoreNode(a, b) => self.join(a, b),
            Fact::Serves { node, ref served, is_complete } => {
                self.nodes.get_mut(&node).is_some_and(|node| node.serve(served, is_complete))
            }
            Fact::Ciphers(node) => self
                .nodes
                .get_mut(&node)
                .is_some_and(|node| !std::mem::replace(&mut node.ciphers, true)),
            Fact::KeepsTunnels(gateway, keeps) => {
                (self.gateways.len() < MOST_NODES || self.gateways.contains_key(&gateway))
                    && self.gateways.insert(gateway, keeps) != Some(keeps)
            }
            Fact::Area(area, Access::Like(other)) => {
                let (lower, higher) = (Area(area.0.min(other.0)), Area(area.0.max(other.0)));
                lower != higher
                    && self.areas.len() < MOST_AREAS
                    && self.areas.try_insert(higher, Access::Like(lower)).is_ok()
            }
            Fact::Area(area, access) => {
                (self.areas.len() < MOST_AREAS || self.areas.contains_key(&area))
                    && self.areas.insert(area, access) != Some(access)
            }
        };
        self.version += u64::from(is_news);
        is_news
    }

    fn join(&mut self, a: u32, b: u32) -> bool {
        let firsts = self
            .nodes
            .get(&a)
            .zip(self.nodes.get(&b))
            .map(|(a, b)| (a.first.min(b.first), a.first.max(b.first)));
        let Some((lower, higher)) = firsts.filter(|(lower, higher)| lower != higher) else {
            return false;
        };
        self.nodes
            .values_mut()
            .filter(|node| node.first == higher)
            .for_each(|node| node.first = lower);
        true
    }

    /// All that is known, in an order in which it can be learned.
    pub fn facts(&self) -> Vec<Fact> {
        let mut facts: Vec<_> = self
            .nodes
            .iter()
            .map(|(&node, known)| Fact::CoreNode { node, vlans: known.vlans })
            .collect();
        for (&node, known) in &self.nodes {
            facts.extend((known.first != node).then_some(Fact::SameCoreNode(known.first, node)));
            facts.extend((!known.served.is_empty()).then(|| Fact::Serves {
                node,
                served: known.served.clone(),
                is_complete: known.is_complete,
            }));
            facts.extend(known.ciphers.then_some(Fact::Ciphers(node)));
        }
        facts.extend(self.areas.iter().map(|(&area, &access)| Fact::Area(area, access)));
        facts.extend(
            self.gateways.iter().map(|(&gateway, &keeps)| Fact::KeepsTunnels(gateway, keeps)),
        );
        facts
    }

    #[inline(always)]
    pub fn relation(&self, serving: Node, former: Node) -> CoreRelation {
        if serving == former || former == Node::ANY {
            CoreRelation::Same
        } else {
            self.relation_of_two(serving, former)
        }
    }

    fn relation_of_two(&self, a: Node, b: Node) -> CoreRelation {
        let is_named = [a, b].map(|node| self.named.contains(&node));
        match self.nodes.get(&a.0).zip(self.nodes.get(&b.0)) {
            _ if is_named == [true; 2] => CoreRelation::OtherNetwork,
            Some((a, b)) if a.first == b.first => CoreRelation::Same,
            Some(_) if is_named.contains(&true) => CoreRelation::OtherNetwork,
            Some((a, b)) => a.relation(b),
            None => CoreRelation::Unknown,
        }
    }

    /// The other nodes that are, or may be, one with this.
    pub fn alike(&self, node: Node) -> impl Iterator<Item = (Node, CoreRelation)> {
        let others =
            self.nodes.keys().map(|&other| Node(other)).filter(move |&other| other != node);
        others
            .map(move |other| (other, self.relation_of_two(node, other)))
            .filter(|(_, relation)| matches!(relation, CoreRelation::Same | CoreRelation::Unknown))
    }

    /// The node's pool, if it is known to have just one.
    pub fn pool_of(&self, node: Node) -> Option<u64> {
        let node = self.nodes.get(&node.0).filter(|node| node.is_complete)?;
        let (&(pool, _), others) = node.served.split_first()?;
        others.iter().all(|&(other, _)| other == pool).then_some(pool)
    }

    pub fn serves(&self, node: Node, pool: u64, code: u16) -> bool {
        self.nodes.get(&node.0).is_some_and(|node| node.served.contains(&(pool, code)))
    }

    pub fn has_ciphered(&self, node: Node) -> bool {
        self.nodes.get(&node.0).is_some_and(|node| node.ciphers)
    }

    /// As much as is known now of an access.
    #[inline(always)]
    pub fn resolve(&self, mut access: Access) -> Access {
        while let Access::Like(area) = access
            && let Some(&known) = self.areas.get(&area)
        {
            access = known;
        }
        access
    }

    /// One radio capability has passed on both accesses, so they are the same.
    #[inline]
    pub fn note_same_access(&mut self, a: Access, b: Access, outboxes: &mut Outboxes) {
        match (self.resolve(a), self.resolve(b)) {
            (a, b) if a == b => {}
            (Access::Like(area), other) | (other, Access::Like(area)) => {
                self.announce(&Fact::Area(area, other), outboxes)
            }
            _ => {}
        }
    }
}

impl CoreNode {
    fn serve(&mut self, served: &[(u64, u16)], is_complete: bool) -> bool {
        let mut all = if is_complete { Vec::new() } else { self.served.clone() };
        all.extend(served.iter().take(MOST_SERVED.saturating_sub(all.len())));
        all.sort_unstable();
        all.dedup();
        let is_news = all != self.served || is_complete && !self.is_complete;
        (self.served, self.is_complete) = (all, self.is_complete || is_complete);
        is_news
    }

    fn relation(&self, other: &Self) -> CoreRelation {
        let compares_codes = self.is_complete && other.is_complete;
        let is_alike = |a: &(u64, u16), b: &(u64, u16)| {
            same_core_pool(a.0, b.0) && (!compares_codes || a.1 == b.1)
        };
        if self.served.is_empty() || other.served.is_empty() {
            CoreRelation::Unknown
        } else if self.served == other.served && self.vlans == other.vlans {
            CoreRelation::Same
        } else if self.served.iter().any(|a| other.served.iter().any(|b| is_alike(a, b))) {
            CoreRelation::Unknown
        } else {
            CoreRelation::OtherNode
        }
    }
}
