//! Which PCI devices the installed DPDK drivers take.

use serde::Deserialize;
use std::fs;
use std::path::Path;

/// What `dpdk-pmdinfo.py` reads: each driver carries its description as a JSON string.
const MARK: &[u8] = b"PMD_INFO_STRING= ";

#[derive(Deserialize)]
struct Description {
    /// Vendor and device, and then the subsystem's.
    pci_ids: Vec<[u16; 4]>,
}

/// Whether a network driver in `folder` takes this vendor's device. None if there is no such
/// folder, as where the drivers are linked in.
pub fn has_driver(folder: &Path, id: [u16; 2]) -> Option<bool> {
    let takes = |library: &[u8]| {
        memchr::memmem::find_iter(library, MARK).any(|start| {
            let text = library[start + MARK.len()..].split(|&octet| octet == 0).next();
            serde_json::from_slice::<Description>(text.unwrap_or_default())
                .is_ok_and(|driver| driver.pci_ids.iter().any(|known| known[..2] == id))
        })
    };
    let mut libraries = (fs::read_dir(folder).ok()?.flatten())
        .filter(|entry| entry.file_name().to_string_lossy().starts_with("librte_net_"));
    Some(libraries.any(|entry| fs::read(entry.path()).is_ok_and(|library| takes(&library))))
}
