//! What sysfs says about a server.

use crate::config::core_list;
use anyhow::{Result, ensure};
use std::fs;
use std::path::{Path, PathBuf};

pub struct Host(Entry);

/// A PCI function.
pub struct Device(Entry);

/// Octets in hugepages of every size.
#[derive(Default)]
pub struct Hugepages {
    pub reserved: u64,
    pub free: u64,
}

/// A path in sysfs, where whatever a kernel or a device lacks is simply absent.
struct Entry(PathBuf);

impl Entry {
    fn at(&self, path: &str) -> Self {
        Self(self.0.join(path))
    }

    fn text(&self) -> Option<String> {
        Some(fs::read_to_string(&self.0).ok()?.trim().to_owned())
    }

    fn number<T: std::str::FromStr>(&self) -> Option<T> {
        self.text()?.parse().ok()
    }

    fn cores(&self) -> Vec<usize> {
        self.text().and_then(|list| core_list(&list)).unwrap_or_default()
    }

    fn link_target(&self) -> Option<String> {
        Some(fs::read_link(&self.0).ok()?.file_name()?.to_str()?.to_owned())
    }

    fn children(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }
}

impl Host {
    pub fn at(root: &Path) -> Result<Self> {
        let sys = root.join("sys");
        ensure!(sys.join("devices").is_dir(), "there is no sysfs at {}", sys.display());
        Ok(Self(Entry(sys)))
    }

    pub fn device(&self, address: &str) -> Option<Device> {
        let device = self.0.at("bus/pci/devices").at(address);
        device.0.exists().then_some(Device(device))
    }

    /// None if there is no such interface.
    pub fn interface_is_up(&self, name: &str) -> Option<bool> {
        let flags = self.0.at("class/net").at(name).at("flags").text()?;
        Some(i32::from_str_radix(flags.trim_start_matches("0x"), 16).ok()? & libc::IFF_UP != 0)
    }

    pub fn online_cores(&self) -> Vec<usize> {
        self.0.at("devices/system/cpu/online").cores()
    }

    pub fn isolated_cores(&self) -> Vec<usize> {
        self.0.at("devices/system/cpu/isolated").cores()
    }

    /// The hardware threads of the physical core that `core` is on.
    pub fn threads_beside(&self, core: usize) -> Vec<usize> {
        self.0.at(&format!("devices/system/cpu/cpu{core}/topology/thread_siblings_list")).cores()
    }

    pub fn cores_of_node(&self, node: u32) -> Vec<usize> {
        self.0.at(&format!("devices/system/node/node{node}/cpulist")).cores()
    }

    /// The folder under /sys that counts the hugepages of a NUMA node, or of the whole server.
    pub fn hugepage_folder(node: Option<u32>) -> String {
        match node {
            Some(node) => format!("devices/system/node/node{node}/hugepages"),
            None => "kernel/mm/hugepages".to_owned(),
        }
    }

    pub fn hugepages(&self, node: Option<u32>) -> Hugepages {
        let folder = self.0.at(&Self::hugepage_folder(node));
        let mut total = Hugepages::default();
        for name in folder.children() {
            let kib: u64 = name.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0);
            let octets = |file| folder.at(&name).at(file).number().unwrap_or(0u64) * (kib << 10);
            total.reserved += octets("nr_hugepages");
            total.free += octets("free_hugepages");
        }
        total
    }

    pub fn has_transparent_hugepages(&self) -> bool {
        let choice = self.0.at("kernel/mm/transparent_hugepage/enabled").text();
        choice.is_some_and(|choice| !choice.contains("[never]"))
    }
}

impl Device {
    pub fn driver(&self) -> Option<String> {
        self.0.at("driver").link_target()
    }

    /// None on a server with one node, where the kernel writes -1.
    pub fn node(&self) -> Option<u32> {
        self.0.at("numa_node").number()
    }

    /// The addresses in its IOMMU group, its own included; none without an IOMMU.
    pub fn iommu_group(&self) -> Vec<String> {
        self.0.at("iommu_group/devices").children()
    }

    pub fn is_bridge(&self) -> bool {
        self.0.at("class").text().is_some_and(|class| class.starts_with("0x0604"))
    }

    /// The Linux interface of a physical function that a kernel driver holds.
    pub fn physical_interface(&self) -> Option<String> {
        let is_vf = self.0.at("physfn").0.exists();
        self.0.at("net").children().pop().filter(|_| !is_vf)
    }
}
