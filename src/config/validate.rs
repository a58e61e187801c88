//! Checks on values that the parser accepted.

use super::error::{Problem, within};
use super::machine::Machine;
use super::settings::{Config, Mode, TABLE_OCTETS, device};

const MAX_WORKERS: usize = 64;

/// What holds on any machine.
pub fn values(config: &Config) -> Result<(), Problem> {
    let (dpdk, limits) = (&config.dpdk, &config.limits);
    const YEAR: u64 = 366 * 86_400;
    for (key, value, range) in [
        ("capacity", config.capacity as u64, 1..=u64::MAX >> 1),
        ("dpdk.mtu", dpdk.mtu as u64, 576..=9600),
        ("dpdk.receive_mtu", dpdk.receive_mtu.unwrap_or(9600) as u64, dpdk.mtu as u64..=9600),
        ("dpdk.idle_sleep_us", dpdk.idle_sleep_us, 0..=100_000),
        ("dpdk.descriptors", dpdk.descriptors.into(), 64..=32_768),
        ("limits.capability_memory_mb", limits.capability_memory_mb as u64, 1..=1 << 20),
        ("limits.reassembly_memory_mb", limits.reassembly_memory_mb as u64, 1..=1 << 16),
        ("limits.associations", limits.associations as u64, 1..=1 << 22),
        ("limits.connections", limits.connections.unwrap_or(1) as u64, 1..=1 << 30),
        ("limits.gb_procedures", limits.gb_procedures as u64, 1..=1 << 26),
        ("journal.ring_mb", config.journal.ring_mb.unwrap_or(2), 2..=1024),
        ("journal.snapshot_after_mb", config.journal.snapshot_after_mb.unwrap_or(1), 1..=1 << 20),
        ("limits.record_ttl_s", limits.record_ttl_s, 1..=10 * YEAR),
        ("limits.connection_ttl_s", limits.connection_ttl_s, 1..=YEAR),
    ] {
        within(key, value, range)?;
    }
    for &port in &config.gb.ports {
        within("gb.ports", port.into(), 1..=65_535)?;
    }
    for &tac in &config.learn.nb_iot_tacs {
        within("learn.nb_iot_tacs", tac.into(), 0..=0xff_ffff)?;
    }
    for (index, network) in config.network.iter().enumerate() {
        if network.addresses.is_empty() {
            return Err(Problem::new(
                "network.addresses",
                format!("network {:?} has no address", network.name),
                "list its core addresses",
            ));
        }
        if config.network[..index].iter().any(|other| other.name == network.name) {
            return Err(Problem::new(
                "network.name",
                format!("{:?} names two networks", network.name),
                "merge them or rename one",
            ));
        }
        for &vlan in &network.vlans {
            within("network.vlans", vlan.into(), 0..=4094)?;
        }
    }
    if config.mode == Mode::Routed {
        config.routed.validate(dpdk.mtu..=dpdk.receive_mtu.unwrap_or(dpdk.mtu))?;
    } else if config.routed != Default::default() {
        let cause = format!("the mode is {}, which has no addresses", config.mode.name());
        return Err(Problem::new("routed", cause, "write mode = \"routed\", or remove the table"));
    }
    config.group.iter().try_for_each(super::Group::validate)?;
    config.api.validate()
}

/// What running needs.
pub fn data_plane(config: &Config, machine: &Machine) -> Result<(), Problem> {
    cores(config, machine)?;
    ports(config)?;
    config.api.validate_files()?;
    config.group.as_ref().map(super::Group::access).transpose()?;
    if config.table_memory() > machine.memory / 10 * 9 {
        let gib = |octets: u64| octets as f64 / f64::from(1 << 30);
        let fits = machine.memory / 10 * 9 / TABLE_OCTETS;
        let cause = format!(
            "{} subscribers need {:.1} GiB of memory, and there are {:.1} GiB",
            config.capacity,
            gib(config.table_memory()),
            gib(machine.memory)
        );
        return Err(Problem::new("capacity", cause, format!("lower it to {fits} or less")));
    }
    match &config.state {
        Some(state) if state.exists() && !state.is_dir() => Err(Problem::new(
            "state",
            format!("{} is not a folder", state.display()),
            "name a folder; it is made if absent",
        )),
        _ => Ok(()),
    }
}

fn cores(config: &Config, machine: &Machine) -> Result<(), Problem> {
    let cores = &config.dpdk.cores;
    let problem = |cause: String, fix: String| Err(Problem::new("dpdk.cores", cause, fix));
    if cores.is_empty() || cores.len() > MAX_WORKERS {
        return problem(
            format!("{} cores are named", cores.len()),
            format!("list 1 to {MAX_WORKERS} under [dpdk], like cores = [1]"),
        );
    }
    for (index, core) in cores.iter().enumerate() {
        if !machine.cores.contains(core) {
            return problem(
                format!("this machine has no core {core}"),
                format!("choose from {:?}", machine.cores),
            );
        }
        if config.dpdk.idle_sleep_us == 0 && cores[..index].contains(core) {
            return problem(
                format!("core {core} is named twice"),
                "name each once, or set idle_sleep_us so that workers can share one".into(),
            );
        }
    }
    Ok(())
}

fn ports(config: &Config) -> Result<(), Problem> {
    const FIX: &str = "give a PCI address, an interface name or a vdev string under [dpdk]";
    let (ran, core) = (&config.dpdk.ran, &config.dpdk.core);
    for (key, port, other) in [("dpdk.ran", ran, core), ("dpdk.core", core, ran)] {
        match port {
            None if config.mode == Mode::Tap && other.is_some() => {}
            None if config.routes_on_one_port() && ran.is_some() => {}
            None => return Err(Problem::new(key, "the port is missing", FIX)),
            Some(name) if name.trim().is_empty() => {
                return Err(Problem::new(key, "the port is empty", FIX));
            }
            #[cfg(feature = "dpdk")]
            Some(name) if let Err(cause) = name.parse::<capcache_dpdk::PortSpec>() => {
                return Err(Problem::new(key, cause, FIX));
            }
            Some(_) => {}
        }
    }
    if config.routes_on_one_port() {
        if config.routed.ran.vlan == config.routed.core.vlan {
            return Err(Problem::new(
                "routed.core.vlan",
                "both sides are on one port and one VLAN",
                "give each side a VLAN of its own, or name a second port as dpdk.core",
            ));
        }
    } else if device(ran) == device(core) {
        return Err(Problem::new(
            "dpdk.core",
            "it names the same device as dpdk.ran",
            "give each side a port of its own",
        ));
    }
    Ok(())
}
