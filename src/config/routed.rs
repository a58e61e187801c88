//! `[routed.ran]` and `[routed.core]`.

use super::error::Problem;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de::Error};
use std::net::IpAddr;
use std::ops::RangeInclusive;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Routed {
    pub ran: RoutedSide,
    pub core: RoutedSide,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RoutedSide {
    #[serde(deserialize_with = "address_with_prefix")]
    pub ipv4: Option<IpNet>,
    pub ipv4_gateway: Option<IpAddr>,
    #[serde(deserialize_with = "address_with_prefix")]
    pub ipv6: Option<IpNet>,
    pub ipv6_gateway: Option<IpAddr>,
    pub vlan: Option<u16>,
    /// The largest IP packet that is forwarded to this side.
    pub mtu: Option<usize>,
}

fn address_with_prefix<'de, D: Deserializer<'de>>(input: D) -> Result<Option<IpNet>, D::Error> {
    let text = String::deserialize(input)?;
    text.parse().map(Some).map_err(|_| {
        D::Error::custom(format!(
            "{text:?} cannot be read, expected an address and its prefix length, \
             like \"192.0.2.2/30\" or \"2001:db8::2/64\""
        ))
    })
}

impl Routed {
    /// `mtus` runs from `dpdk.mtu` to `dpdk.receive_mtu`.
    pub(super) fn validate(&self, mtus: RangeInclusive<usize>) -> Result<(), Problem> {
        self.ran.validate("routed.ran", &mtus)?;
        self.core.validate("routed.core", &mtus)?;
        let pairs = self.ran.families().into_iter().zip(self.core.families());
        for (name, ((ran, _), (core, _))) in ["ipv4", "ipv6"].into_iter().zip(pairs) {
            match (ran, core) {
                (Some(ran), Some(core)) if ran.contains(&core) || core.contains(&ran) => {
                    let (key, cause) =
                        (format!("routed.core.{name}"), format!("it overlaps {ran}"));
                    return Err(Problem::new(&key, cause, "give each side a subnet of its own"));
                }
                (Some(_), None) | (None, Some(_)) => {
                    let key =
                        format!("routed.{}.{name}", if ran.is_none() { "ran" } else { "core" });
                    return Err(Problem::new(&key, "only the other side has one", "add it"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl RoutedSide {
    /// The address and the gateway of IPv4, and then of IPv6.
    pub fn families(&self) -> [(Option<IpNet>, Option<IpAddr>); 2] {
        [(self.ipv4, self.ipv4_gateway), (self.ipv6, self.ipv6_gateway)]
    }

    fn validate(&self, table: &str, mtus: &RangeInclusive<usize>) -> Result<(), Problem> {
        let problem = |key: &str, cause: String, fix: &str| {
            Err(Problem::new(&format!("{table}.{key}"), cause, fix))
        };
        if self.ipv4.is_none() && self.ipv6.is_none() {
            let fix = "write ipv4 and ipv4_gateway, ipv6 and ipv6_gateway, or all four";
            return problem("ipv4", "this side has no address".into(), fix);
        }
        for ((key, is_v6), family) in
            [("ipv4", false), ("ipv6", true)].into_iter().zip(self.families())
        {
            let gateway_key = &format!("{key}_gateway");
            match family {
                (None, None) => {}
                (None, Some(_)) => {
                    return problem(key, "it is missing".into(), "write this side's own address");
                }
                (Some(_), None) => {
                    return problem(
                        gateway_key,
                        "it is missing".into(),
                        "write the neighbour's address",
                    );
                }
                (Some(own), _) if own.addr().is_ipv6() != is_v6 || !is_host(own.addr(), own) => {
                    let cause = format!("{own} is no {key} address for a host on a subnet");
                    return problem(key, cause, "write a unicast address that is not link-local");
                }
                (Some(own), Some(gateway)) => {
                    let is_link_local =
                        matches!(gateway, IpAddr::V6(v6) if is_v6 && v6.is_unicast_link_local());
                    if gateway == own.addr() || !is_link_local && !is_host(gateway, own) {
                        let cause = format!("{gateway} is no other host in {}", own.trunc());
                        return problem(
                            gateway_key,
                            cause,
                            "write the neighbour's address on this link",
                        );
                    }
                }
            }
        }
        match (self.vlan, self.mtu) {
            (Some(vlan @ (0 | 4095..)), _) => {
                problem("vlan", format!("{vlan} is out of range"), "write 1 to 4094")
            }
            (_, Some(mtu)) if !mtus.contains(&mtu) => {
                let cause = format!("{mtu} is not within {} to {}", mtus.start(), mtus.end());
                problem("mtu", cause, "keep it between dpdk.mtu and dpdk.receive_mtu")
            }
            _ if self.ipv6.is_some() && *mtus.start() < 1280 => {
                Err(Problem::new("dpdk.mtu", "IPv6 needs 1280 or more", "raise it"))
            }
            _ => Ok(()),
        }
    }
}

fn is_host(address: IpAddr, subnet: IpNet) -> bool {
    let is_usable = match address {
        IpAddr::V4(v4) => {
            let is_edge = [subnet.network(), subnet.broadcast()].contains(&address);
            // RFC 3021: both addresses of a /31 are hosts'.
            !(matches!(v4.octets()[0], 0 | 127 | 224..)
                || v4.is_link_local()
                || is_edge && subnet.prefix_len() < 31)
        }
        IpAddr::V6(v6) => (1..0xfe).contains(&v6.octets()[0]),
    };
    is_usable && subnet.contains(&address)
}
