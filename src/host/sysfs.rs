//! What sysfs says about a server.

use crate::config::core_list;
use anyhow::{Result, ensure};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

pub struct Host(Entry);

/// A PCI function.
pub struct Device(Entry);

/// The Linux interface of the PF that a VF belongs to.
pub struct PhysicalPort(Entry);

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

    fn hex(&self) -> Option<u32> {
        u32::from_str_radix(self.text()?.trim_start_matches("0x"), 16).ok()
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

/// The first fields of a line of /etc/passwd or /etc/group.
fn fields(line: &str) -> [&str; 4] {
    let mut fields = line.split(':');
    [(); 4].map(|()| fields.next().unwrap_or_default())
}

impl Host {
    pub fn at(root: &Path) -> Result<Self> {
        let sys = root.join("sys");
        ensure!(sys.join("devices").is_dir(), "there is no sysfs at {}", sys.display());
        Ok(Self(Entry(sys)))
    }

    pub fn this() -> Self {
        Self(Entry("/sys".into()))
    }

    /// Where an absolute path of this server is.
    pub fn path(&self, absolute: &Path) -> PathBuf {
        self.0.0.with_file_name(absolute.strip_prefix("/").unwrap_or(absolute))
    }

    /// Whether the file's mode lets a user, or else this process, read and write it. None if there
    /// is no such file or user.
    pub fn may_open(&self, file: &str, user: Option<&str>) -> Option<bool> {
        let read = |file: &str| fs::read_to_string(self.path(file.as_ref())).unwrap_or_default();
        let path = self.path(file.as_ref());
        let metadata = fs::metadata(&path).ok()?;
        let Some(user) = user else {
            let error = fs::File::options().read(true).write(true).open(path).err();
            return Some(
                error.is_none_or(|error| error.kind() != std::io::ErrorKind::PermissionDenied),
            );
        };
        let (users, groups) = (read("/etc/passwd"), read("/etc/group"));
        let account = users.lines().map(fields).find(|account| account[0] == user)?;
        let (owner, group) = (metadata.uid().to_string(), metadata.gid().to_string());
        let is_member = |[_, _, id, members]: [&str; 4]| {
            id == group && members.split(',').any(|member| member == user)
        };
        let shift = if account[2] == owner {
            6
        } else if account[3] == group || groups.lines().map(fields).any(is_member) {
            3
        } else {
            0
        };
        Some(metadata.mode() >> shift & 6 == 6)
    }

    /// What `ip link` says of a VF, since sysfs has neither its trust nor its spoof checking.
    pub fn vf_settings(&self, port: &PhysicalPort, address: &str) -> Option<serde_json::Value> {
        let is_it = |index: &usize| {
            port.0.at(&format!("device/virtfn{index}")).link_target().as_deref() == Some(address)
        };
        let index = (0..port.0.at("device/sriov_numvfs").number()?).find(is_it)?;
        let mut ip = Command::new(self.path("/bin/ip".as_ref()));
        let output = ip.args(["-json", "link", "show", "dev", &port.name()]).output().ok()?;
        let links: serde_json::Value = serde_json::from_slice(&output.stdout).ok()?;
        links[0]["vfinfo_list"].get(index).cloned()
    }

    /// Whether Linux would give itself an address on this interface when a router advertises one.
    pub fn has_ipv6(&self, interface: &str) -> bool {
        let switch = format!("/proc/sys/net/ipv6/conf/{interface}/disable_ipv6");
        Entry(self.path(switch.as_ref())).number() == Some(0)
    }

    pub fn device(&self, address: &str) -> Option<Device> {
        let device = self.0.at("bus/pci/devices").at(address);
        device.0.exists().then_some(Device(device))
    }

    /// None if there is no such interface.
    pub fn interface_is_up(&self, name: &str) -> Option<bool> {
        Some(self.0.at("class/net").at(name).at("flags").hex()? & libc::IFF_UP as u32 != 0)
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
    /// The vendor's and the device's.
    pub fn id(&self) -> Option<[u16; 2]> {
        Some([self.0.at("vendor").hex()? as u16, self.0.at("device").hex()? as u16])
    }

    pub fn is_vf(&self) -> bool {
        self.0.at("physfn").0.exists()
    }

    pub fn physical_port(&self) -> Option<PhysicalPort> {
        let interfaces = self.0.at("physfn/net");
        Some(PhysicalPort(interfaces.at(interfaces.children().first()?)))
    }

    pub fn iommu_group_name(&self) -> Option<String> {
        self.0.at("iommu_group").link_target()
    }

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
        // A virtio interface hangs on a virtio device, which hangs on the function.
        let virtio = self.0.children().into_iter().find(|name| name.starts_with("virtio"));
        self.0.at(&virtio.unwrap_or_default()).at("net").children().pop().filter(|_| !self.is_vf())
    }
}

impl PhysicalPort {
    pub fn name(&self) -> String {
        self.0.0.file_name().unwrap_or_default().to_string_lossy().into()
    }

    pub fn driver(&self) -> Option<String> {
        self.0.at("device/driver").link_target()
    }

    pub fn is_promiscuous(&self) -> bool {
        self.0.at("flags").hex().is_some_and(|flags| flags & libc::IFF_PROMISC as u32 != 0)
    }

    /// How often the link has come or gone, and whether it is up.
    pub fn link(&self) -> Option<(u64, bool)> {
        Some((self.0.at("carrier_changes").number()?, self.0.at("carrier").number() == Some(1)))
    }

    pub fn oversized_frames(&self) -> u64 {
        self.0.at("statistics/rx_length_errors").number().unwrap_or(0)
    }
}
