//! Chooses among the records of one local TLLI, which may be in several areas and at several addresses.

use super::area::rai_of;
use super::topology::{Relation, Topology};
use crate::cache::{Found, Shard};
use crate::engine::scope::is_local;
use crate::types::{Identity, Imsi, Key, Node, Stamp};
use smallvec::SmallVec;

/// The records under a TLLI's other keys that may be of the phone which uses it under `key`.
pub struct Namesakes {
    /// Whether there is, beside others, a record under the key itself, or one that the API bound at every node.
    pub has_own: bool,
    pub others: SmallVec<[(Found, Relation); 2]>,
}

impl Namesakes {
    /// `sgsn` is the one that `key` was seen at.
    #[inline]
    pub fn find(key: Key, sgsn: Node, shard: &Shard, topology: &Topology, now: Stamp) -> Self {
        let mut namesakes = Self { has_own: false, others: SmallVec::new() };
        if !matches!(key.identity(), Identity::Tlli(tlli) if is_local(tlli)) {
            return namesakes;
        }
        let mut nodes = SmallVec::<[Node; 8]>::new();
        shard.for_each_node(key, |node| {
            if ![key.node, Node::ANY].contains(&node) {
                nodes.push(node);
            }
        });
        for &node in &nodes {
            let relation = topology.relation(node, key.node, sgsn, now);
            if relation != Relation::Unrelated
                && let Some(found) = shard.find(Key::temporary(key.system(), key.id(), node))
                && found.key.node == node
            {
                namesakes.others.push((found, relation));
            }
        }
        namesakes.has_own = !namesakes.others.is_empty() && shard.find(key).is_some();
        namesakes
    }

    /// The place in `others` of the phone's record: the one with its IMSI, or the only one that
    /// nothing speaks against. `rai` and `imsi` are the phone's, where they are known.
    pub fn choose(&self, rai: Option<u64>, imsi: Option<Imsi>) -> Option<usize> {
        if self.has_own {
            return None;
        }
        let named = self.others.iter().position(|(found, _)| imsi.is_some() && found.imsi == imsi);
        named.or(match &self.others[..] {
            [(found, Relation::SameSgsn | Relation::SameArea)]
                if imsi.and(found.imsi).is_none() && may_be_in(found, rai) =>
            {
                Some(0)
            }
            _ => None,
        })
    }
}

/// False if the record's phone was last heard in another routeing area.
pub fn may_be_in(found: &Found, rai: Option<u64>) -> bool {
    found.cell == 0 || rai.is_none_or(|rai| rai == rai_of(found.cell))
}
