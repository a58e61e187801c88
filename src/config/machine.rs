//! The cores and memory that a configuration must fit.

use std::fs::read_to_string;

#[derive(Clone, Debug)]
pub struct Machine {
    /// The cores that are online, isolated ones included.
    pub cores: Vec<usize>,
    /// In octets: the machine's memory, or the control group's limit if that is lower.
    pub memory: u64,
}

impl Machine {
    pub fn this() -> Self {
        let online =
            read_to_string("/sys/devices/system/cpu/online").ok().and_then(|list| core_list(&list));
        let allowed = || {
            core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
        };
        let limits = [installed_memory(), control_group_limit()];
        Self {
            cores: online.unwrap_or_else(allowed),
            memory: limits.into_iter().flatten().min().unwrap_or(u64::MAX),
        }
    }
}

/// The cores of a kernel list such as `0-3,8`.
pub fn core_list(list: &str) -> Option<Vec<usize>> {
    let mut cores = Vec::new();
    for range in list.trim().split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cores.extend(first.parse::<usize>().ok()?..=last.parse().ok()?);
    }
    Some(cores)
}

fn installed_memory() -> Option<u64> {
    let info = read_to_string("/proc/meminfo").ok()?;
    let total = info.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    Some(total.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

fn control_group_limit() -> Option<u64> {
    let groups = read_to_string("/proc/self/cgroup").ok()?;
    let group = groups.lines().find_map(|line| line.strip_prefix("0::"))?;
    read_to_string(format!("/sys/fs/cgroup{group}/memory.max")).ok()?.trim().parse().ok()
}
