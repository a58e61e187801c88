//! What keeps a PCI port from doing its job, although DPDK would start it or blame something else.

use super::drivers::has_driver;
use super::sysfs::{Device, Host};
use crate::config::{Config, Mode};

/// VFs that receive only their own addresses: 82576, I350, 82599 and X520, and Amazon's ENA.
const NEVER_PROMISCUOUS: [[u16; 2]; 8] = [
    [0x8086, 0x10ca],
    [0x8086, 0x152d],
    [0x8086, 0x1520],
    [0x8086, 0x152f],
    [0x8086, 0x10ed],
    [0x8086, 0x152e],
    [0x1d0f, 0xec20],
    [0x1d0f, 0xec21],
];

/// The ways round a VF that cannot be a bump in the wire.
const OTHER_MODES: &str =
    "use mode = \"routed\", or give capcache the whole port with `capcache-nic prepare --whole`";

#[derive(Debug, thiserror::Error)]
#[error("{cause}; {fix}")]
pub struct Obstacle {
    pub cause: String,
    pub fix: String,
}

impl Obstacle {
    pub fn not_promiscuous(name: &str, why: impl std::fmt::Display) -> Self {
        Self {
            cause: format!("{name} cannot be inline, since no transit frame would cross: {why}"),
            fix: OTHER_MODES.into(),
        }
    }
}

/// What the configuration asks of this function that it cannot do.
pub fn limits(host: &Host, name: &str, device: &Device, config: &Config) -> Option<Obstacle> {
    let never_promiscuous = device.id().is_some_and(|id| NEVER_PROMISCUOUS.contains(&id));
    if config.mode == Mode::Inline {
        if never_promiscuous {
            return Some(Obstacle::not_promiscuous(name, "this kind of VF cannot be promiscuous"));
        }
        if let Some(why) = host_forbids_promiscuity(host, name, device) {
            return Some(Obstacle::not_promiscuous(name, why));
        }
    }
    let propagates = config.dpdk.propagate_link_state && config.mode != Mode::Tap;
    (propagates && (device.is_vf() || never_promiscuous)).then(|| Obstacle {
        cause: format!("{name} is a VF, which cannot take its port's link down"),
        fix: "set dpdk.propagate_link_state = false, or use `capcache-nic prepare --whole`".into(),
    })
}

/// Intel's PF drivers tell such a VF that it has become promiscuous.
fn host_forbids_promiscuity(host: &Host, name: &str, device: &Device) -> Option<String> {
    let port = device.physical_port()?;
    let settings = host.vf_settings(&port, name)?;
    let interface = port.name();
    if settings["trust"] == false {
        Some(format!("{interface} does not trust it"))
    } else if settings["spoofchk"] == true {
        Some(format!("{interface} checks it for spoofing"))
    } else if port.driver().as_deref() == Some("ixgbe") && !port.is_promiscuous() {
        Some(format!("{interface} itself is not promiscuous"))
    } else {
        None
    }
}

pub fn missing_driver(host: &Host, name: &str, device: &Device) -> Option<Obstacle> {
    let id @ [vendor, model] = device.id()?;
    (!has_driver(&host.path(&capcache_dpdk::driver_folder()), id)?).then(|| Obstacle {
        cause: format!("no DPDK driver for {name} ({vendor:04x}:{model:04x}) is installed"),
        fix: "apt install librte-meta-net, or the one librte-net package for this NIC".into(),
    })
}

/// Whether `user` may open the device's VFIO group. Without a user it is this process.
pub fn vfio_access(
    host: &Host,
    name: &str,
    device: &Device,
    user: Option<&str>,
) -> Option<Obstacle> {
    let node = format!("/dev/vfio/{}", device.iommu_group_name()?);
    (device.driver()? == "vfio-pci" && !host.may_open(&node, user)?).then(|| Obstacle {
        cause: format!(
            "{} cannot open {node}, the VFIO group of {name}",
            user.map_or("this process".into(), |user| format!("the user {user}"))
        ),
        fix: format!(
            "chown {0} {node}, as `capcache-nic prepare --owner {0}` does",
            user.unwrap_or("USER")
        ),
    })
}
