//! The UDP ports that carry NS.

/// A bit for each port.
pub struct Ports(Box<[u64; 1024]>);

impl Ports {
    pub fn new(ports: &[u16]) -> Self {
        let mut bits = Box::new([0; _]);
        for &port in ports {
            bits[usize::from(port / 64)] |= 1 << (port % 64);
        }
        Self(bits)
    }

    #[inline(always)]
    pub fn contains(&self, port: u16) -> bool {
        self.0[usize::from(port / 64)] >> (port % 64) & 1 != 0
    }

    /// Whether a datagram with this source and destination port is NS.
    #[inline(always)]
    pub fn carry_ns(&self, ports: [u16; 2]) -> bool {
        self.contains(ports[1]) || self.contains(ports[0])
    }
}
