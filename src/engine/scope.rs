//! The scopes of temporary identities. These hashes are stored and shared, so they never change.

use crate::cache::fold;
use crate::config::Network;
use crate::types::{Key, Node, System};
use crate::wire::ip::Address;

#[inline(always)]
fn node(address: u128, rest: u64) -> Node {
    let hash = fold(
        address as u64 ^ 0x9e37_79b9_7f4a_7c15,
        ((address >> 64) as u64).wrapping_add(rest.wrapping_mul(0xd6e8_feb8_6659_fd93))
            ^ 0xc2b2_ae3d_27d4_eb4f,
    );
    Node(((hash ^ hash >> 32) as u32).max(1))
}

pub struct Scopes(Vec<(Network, Node)>);

impl Scopes {
    pub fn new(networks: &[Network]) -> Self {
        let named = |network: &Network| {
            network
                .name
                .bytes()
                .fold(Node::ANY, |so_far, octet| node(so_far.0.into(), u64::from(octet) << 56))
        };
        Self(
            networks
                .iter()
                .map(|network| (network.clone(), Node(named(network).0.max(1))))
                .collect(),
        )
    }

    /// Those that the configuration names.
    pub fn named(&self) -> Vec<Node> {
        self.0.iter().map(|&(_, node)| node).collect()
    }

    /// The scope of the identities that a core node hands out.
    #[inline(always)]
    pub fn core(&self, address: Address, vlans: u64) -> Node {
        self.network_of(address, vlans).unwrap_or_else(|| node(address.0, vlans))
    }

    /// The scope of the `[[network]]` that a core node is in.
    #[inline(always)]
    pub fn network_of(&self, address: Address, vlans: u64) -> Option<Node> {
        if self.0.is_empty() { None } else { self.configured(address, vlans) }
    }

    fn configured(&self, address: Address, vlans: u64) -> Option<Node> {
        let (ip, vlan) = (address.to_ip(), vlans as u16 & 0xfff);
        let holds = |network: &Network| {
            network.addresses.iter().any(|prefix| prefix.contains(&ip))
                && (network.vlans.is_empty() || network.vlans.contains(&vlan))
        };
        self.0.iter().find(|(network, _)| holds(network)).map(|(_, node)| *node)
    }
}

/// TS 23.003 2.6: only a local TLLI is unique within its SGSN.
#[inline(always)]
pub fn is_local(tlli: u32) -> bool {
    tlli >> 30 == 3
}

/// The key of a TLLI: within its SGSN if it is local, and otherwise within its cell.
#[inline(always)]
pub fn tlli_key(tlli: u32, sgsn: Node, bss: Address, bvci: u16) -> Key {
    let scope =
        if is_local(tlli) { sgsn } else { node(bss.0, u64::from(sgsn.0) << 16 | u64::from(bvci)) };
    Key::temporary(System::Gprs, tlli.into(), scope)
}

/// The key of the local TLLI that a P-TMSI, or a foreign TLLI, stands for.
pub fn local_key(p_tmsi: u32, sgsn: Node) -> Key {
    Key::temporary(System::Gprs, (p_tmsi | 3 << 30).into(), sgsn)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scopes_are_those_that_stored_records_have() {
        let network = Network {
            name: "pool".into(),
            addresses: vec!["10.1.0.0/16".parse().unwrap()],
            vlans: vec![],
        };
        let (scopes, address) = (Scopes::new(&[network]), Address::v4([10, 0, 0, 1]));
        let cell = tlli_key(0x7800_0001, Node(5), address, 2).node;
        let nodes = [
            scopes.core(address, 0),
            scopes.core(address, 7),
            scopes.core(Address::v4([10, 1, 2, 3]), 7),
            cell,
        ];
        assert_eq!(
            nodes.map(|node| node.0),
            [3_594_718_162, 3_202_952_511, 3_829_899_397, 1_314_681_685]
        );
    }
}
