//! The three ways to name a port.

use crate::error::{Error, Result};
use crate::memif::arguments::Arguments;
use std::{fmt, str::FromStr};

/// A port as an operator names it. Parsing touches no device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortSpec {
    /// A PCI address with its domain, and any driver arguments: `0000:3b:02.0`.
    Pci(String),
    /// A Linux interface, reached through AF_PACKET sockets: `eth0`.
    Interface(String),
    /// A DPDK virtual device: `net_memif0,role=server`.
    Vdev(String),
}

impl PortSpec {
    /// The text before the arguments.
    pub fn name(&self) -> &str {
        let (Self::Pci(text) | Self::Interface(text) | Self::Vdev(text)) = self;
        text.split(',').next().unwrap_or(text)
    }
}

/// Whether `text` has the form of `pattern`, in which `x` is a hexadecimal digit.
fn fits(text: &str, pattern: &str) -> bool {
    let fits = |(c, p): (u8, u8)| {
        if p == b'x' { c.is_ascii_hexdigit() } else { c == p }
    };
    text.len() == pattern.len() && text.bytes().zip(pattern.bytes()).all(fits)
}

impl FromStr for PortSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const DRIVERS: [&str; 9] = [
            "net_memif",
            "net_af_",
            "net_ring",
            "net_null",
            "net_pcap",
            "net_tap",
            "net_vhost",
            "net_bonding",
            "net_virtio_user",
        ];
        let text = text.trim();
        let (name, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
        if fits(name, "xxxx:xx:xx.x") || fits(name, "xxxxx:xx:xx.x") {
            Ok(Self::Pci(name.to_ascii_lowercase() + arguments))
        } else if fits(name, "xx:xx.x") {
            Ok(Self::Pci(format!("0000:{}{arguments}", name.to_ascii_lowercase())))
        } else if !arguments.is_empty() || DRIVERS.iter().any(|driver| name.starts_with(driver)) {
            Arguments::parse(text)?;
            Ok(Self::Vdev(text.to_owned()))
        } else if (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains([':', '/', ' ', '\0'])
        {
            Ok(Self::Interface(name.to_owned()))
        } else {
            Err(Error(format!(
                "{text:?} is not a PCI address (0000:3b:02.0), a Linux interface name (eth0) \
                 or a DPDK vdev string (net_memif0,role=server)"
            )))
        }
    }
}

impl fmt::Display for PortSpec {
    /// Shows the name alone, since the arguments may hold a secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
