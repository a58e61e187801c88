//! The checks. Each finding says what was seen and, unless all is well, what to do.

use crate::config::Config;
use crate::host::{self, Device, Host, Obstacle};
use crate::runtime::{port_config, specs};
use anyhow::{Result, ensure};
use capcache_dpdk::{Eal, PortSpec};
use serde::Serialize;
use std::collections::BTreeSet;
use std::fmt;

/// The user that the package's service runs as.
const SERVICE_USER: &str = "capcache";
const BOOT_WITH: &str = "to GRUB_CMDLINE_LINUX in /etc/default/grub, run update-grub and reboot";

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    Warn,
    Fail,
}

#[derive(Serialize)]
pub struct Finding {
    pub status: Status,
    check: &'static str,
    message: String,
    fix: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, message: String) -> Self {
        Self { status: Status::Ok, check, message, fix: None }
    }

    fn warn(check: &'static str, message: String, fix: String) -> Self {
        Self { status: Status::Warn, check, message, fix: Some(fix) }
    }

    fn fail(check: &'static str, message: String, fix: String) -> Self {
        Self { status: Status::Fail, check, message, fix: Some(fix) }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = match self.status {
            Status::Ok => "ok",
            Status::Warn => "warn",
            Status::Fail => "FAIL",
        };
        write!(f, "{status:<5} {:<10} {}", self.check, self.message)?;
        self.fix.iter().try_for_each(|fix| write!(f, "\n{:17}fix: {fix}", ""))
    }
}

/// What a configuration asks of the server.
pub struct Plan {
    ports: Vec<PortSpec>,
    cores: BTreeSet<usize>,
    /// Whether the workers never sleep.
    polls: bool,
    packet_memory: u64,
    config: Config,
}

impl Plan {
    pub fn of(config: Config) -> Result<Self> {
        let dpdk = &config.dpdk;
        let ports: Vec<_> = specs(&config)?.into_iter().flatten().collect();
        ensure!(
            !ports.is_empty() && !dpdk.cores.is_empty(),
            "the configuration needs ports and cores under [dpdk]"
        );
        let packet_memory = Eal::memory_for(&ports, &port_config(&config)) as u64;
        Ok(Self {
            ports,
            cores: dpdk.cores.iter().copied().collect(),
            polls: dpdk.idle_sleep_us == 0,
            packet_memory,
            config,
        })
    }
}

pub fn all(host: &Host, plan: &Plan) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut nodes = BTreeSet::new();
    for port in &plan.ports {
        let name = port.name();
        match (port, host.device(name)) {
            (PortSpec::Pci(_), Some(device)) => {
                findings.push(driver(name, &device));
                findings.extend(iommu(host, name, &device));
                let obstacles = [
                    ("driver", host::missing_driver(host, name, &device)),
                    ("iommu", host::vfio_access(host, name, &device, Some(SERVICE_USER))),
                    ("port", host::limits(host, name, &device, &plan.config)),
                ];
                for (check, obstacle) in obstacles {
                    findings.extend(
                        obstacle.map(|Obstacle { cause, fix }| Finding::fail(check, cause, fix)),
                    );
                }
                findings.extend(device.physical_port().and_then(|port| ipv6(host, &port.name())));
                findings.push(numa(host, name, &device, &plan.cores));
                nodes.insert(device.node());
            }
            (PortSpec::Pci(_), None) => findings.push(Finding::fail(
                "port",
                format!("there is no PCI device {name}"),
                "make the VF with `capcache-nic prepare INTERFACE`, which prints its address"
                    .into(),
            )),
            (PortSpec::Interface(_), _) => {
                findings.push(interface(host, name));
                findings.extend(ipv6(host, name));
            }
            (PortSpec::Vdev(_), _) => {
                findings.push(Finding::ok("port", format!("{name} is a virtual device")))
            }
        }
    }
    if nodes.is_empty() {
        nodes.insert(None);
    }
    findings.extend(nodes.into_iter().map(|node| hugepages(host, node, plan.packet_memory)));
    findings.push(transparent_hugepages(host));
    findings.push(cores(host, &plan.cores));
    if plan.polls {
        findings.push(isolation(host, &plan.cores));
    }
    findings
}

fn list<'a>(cores: impl IntoIterator<Item = &'a usize>) -> String {
    let cores: Vec<_> = cores.into_iter().map(usize::to_string).collect();
    cores.join(",")
}

/// DPDK drives NVIDIA ports beside their kernel driver, without VFIO.
fn is_bifurcated(driver: &str) -> bool {
    matches!(driver, "mlx4_core" | "mlx5_core")
}

fn driver(name: &str, device: &Device) -> Finding {
    let driver = device.driver().unwrap_or_else(|| "no driver".into());
    let message = format!("{name} is bound to {driver}");
    if driver == "vfio-pci" || is_bifurcated(&driver) {
        return Finding::ok("driver", message);
    }
    let fix = match device.physical_interface() {
        Some(interface) => format!("capcache-nic prepare --whole {interface}"),
        None => format!("modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci {name}"),
    };
    Finding::fail("driver", format!("{message}, and DPDK needs vfio-pci"), fix)
}

fn iommu(host: &Host, name: &str, device: &Device) -> Option<Finding> {
    if device.driver().is_some_and(|driver| is_bifurcated(&driver)) {
        return None;
    }
    let group = device.iommu_group();
    // VFIO opens a group only when no kernel driver can start DMA from any device in it.
    let in_the_way = group.iter().filter(|other| *other != name).find_map(|address| {
        let other = host.device(address).filter(|other| !other.is_bridge())?;
        let driver =
            other.driver().filter(|driver| driver != "vfio-pci" && driver != "pci-stub")?;
        Some((address, driver))
    });
    Some(match in_the_way {
        _ if group.is_empty() => Finding::fail(
            "iommu",
            format!("{name} is not behind an IOMMU"),
            format!(
                "enable VT-d or AMD-Vi in the firmware, add `intel_iommu=on iommu=pt` {BOOT_WITH}"
            ),
        ),
        Some((other, driver)) => Finding::fail(
            "iommu",
            format!("{name} shares its IOMMU group with {other}, which {driver} holds"),
            format!(
                "bind {other} to vfio-pci too, or move the card to a slot with a group of its own"
            ),
        ),
        None => {
            Finding::ok("iommu", format!("{name} shares its IOMMU group with no kernel driver"))
        }
    })
}

fn numa(host: &Host, name: &str, device: &Device, cores: &BTreeSet<usize>) -> Finding {
    let Some(node) = device.node() else {
        return Finding::ok("numa", format!("{name} is equally near every core"));
    };
    let near = host.cores_of_node(node);
    let far = list(cores.iter().filter(|core| !near.contains(core)));
    if far.is_empty() {
        return Finding::ok("numa", format!("{name} and the workers are on node {node}"));
    }
    Finding::warn(
        "numa",
        format!("{name} is on node {node}, and the workers on cores {far} are not"),
        format!("choose dpdk.cores from {}, and keep both ports on one node", list(&near)),
    )
}

fn interface(host: &Host, name: &str) -> Finding {
    match host.interface_is_up(name) {
        Some(true) => {
            Finding::ok("port", format!("{name} is a Linux interface, reached through the kernel"))
        }
        Some(false) => {
            Finding::warn("port", format!("{name} is down"), format!("ip link set dev {name} up"))
        }
        None => Finding::fail(
            "port",
            format!("there is no interface {name}"),
            "name one that `ip link` lists".into(),
        ),
    }
}

fn ipv6(host: &Host, interface: &str) -> Option<Finding> {
    host.has_ipv6(interface).then(|| {
        Finding::warn(
            "port",
            format!(
                "{interface} has IPv6, so the link can give this server an address and a route"
            ),
            format!("echo 1 > /proc/sys/net/ipv6/conf/{interface}/disable_ipv6"),
        )
    })
}

fn hugepages(host: &Host, node: Option<u32>, needed: u64) -> Finding {
    const PAGE: u64 = 2 << 20;
    let pages = host.hugepages(node);
    let place = node.map(|node| format!(" on node {node}")).unwrap_or_default();
    let message = format!(
        "{} of {} MiB are free{place}, and the packet pools need {}",
        pages.free >> 20,
        pages.reserved >> 20,
        needed.div_ceil(1 << 20)
    );
    if pages.free >= needed {
        return Finding::ok("hugepages", message);
    }
    let count = (pages.reserved - pages.free.min(pages.reserved) + needed).div_ceil(PAGE);
    let command = format!(
        "echo {count} > /sys/{}/hugepages-2048kB/nr_hugepages",
        Host::hugepage_folder(node)
    );
    let caveat =
        if pages.reserved >= needed { "unless a running appliance holds them: " } else { "" };
    Finding::warn("hugepages", message, format!("{caveat}{command}"))
}

fn transparent_hugepages(host: &Host) -> Finding {
    if host.has_transparent_hugepages() {
        return Finding::ok("hugepages", "the tables can use transparent hugepages".into());
    }
    Finding::warn(
        "hugepages",
        "transparent hugepages are off, which slows lookups in large tables".into(),
        "echo madvise > /sys/kernel/mm/transparent_hugepage/enabled".into(),
    )
}

fn cores(host: &Host, cores: &BTreeSet<usize>) -> Finding {
    let online = host.online_cores();
    if let Some(absent) = cores.iter().find(|core| !online.contains(core)) {
        return Finding::fail(
            "cores",
            format!("core {absent} is not online"),
            format!("choose dpdk.cores from {}", list(&online)),
        );
    }
    if online.iter().all(|core| cores.contains(core)) {
        return Finding::warn(
            "cores",
            "the workers leave no core for the API, the state and Linux".into(),
            "take one out of dpdk.cores, or add a core".into(),
        );
    }
    for &core in cores {
        let threads = host.threads_beside(core);
        if let Some(twin) = threads.iter().find(|&&twin| twin != core && cores.contains(&twin)) {
            return Finding::warn(
                "cores",
                format!("cores {core} and {twin} are threads of one physical core"),
                "choose dpdk.cores that differ in the CORE column of `lscpu -e`".into(),
            );
        }
    }
    Finding::ok("cores", format!("each worker has a physical core: {}", list(cores)))
}

fn isolation(host: &Host, cores: &BTreeSet<usize>) -> Finding {
    let isolated = host.isolated_cores();
    let mut wanted = cores.clone();
    wanted.extend(cores.iter().flat_map(|&core| host.threads_beside(core)));
    let shared = list(wanted.iter().filter(|core| !isolated.contains(core)));
    if shared.is_empty() {
        return Finding::ok(
            "isolation",
            "Linux schedules nothing else on the workers' cores".into(),
        );
    }
    wanted.extend(isolated);
    let fix = if host.online_cores().iter().all(|core| wanted.contains(core)) {
        "leave Linux a physical core that is not in dpdk.cores, then run this again".into()
    } else {
        format!("add `isolcpus={0} nohz_full={0} rcu_nocbs={0}` {BOOT_WITH}", list(&wanted))
    };
    Finding::warn(
        "isolation",
        format!("other processes may run on cores {shared} and delay frames"),
        fix,
    )
}
