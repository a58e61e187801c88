//! What the router counts. A packet that is simply forwarded is counted only by the ports.

use crate::types::described;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

described! {
    /// Why a frame was not simply forwarded.
    RouterEvent {
        NotForUs = "not_for_us", "Dropped: it is for another MAC address, VLAN or multicast group.";
        NotIp = "not_ip", "Dropped: it is neither IP nor ARP.";
        Malformed = "malformed", "Dropped: a header, a length or a checksum is wrong.";
        Unroutable = "unroutable", "Dropped: it is source-routed, or has an address that no router forwards or of a family that is not configured.";
        HopLimit = "hop_limit", "Dropped: its hop limit ran out.";
        TooBig = "too_big", "Dropped: it is above the other side's MTU and may not be fragmented.";
        Fragmented = "fragmented", "Forwarded in fragments.";
        Unresolved = "unresolved", "Dropped: its next hop did not answer in time, or too many packets waited.";
        Looped = "looped", "Seen again with a lower hop limit.";
        Neighbour = "neighbour", "An ARP or neighbour discovery message that concerns this router.";
        AddressConflict = "address_conflict", "Another host claimed one of this router's addresses.";
        Echo = "echo", "A ping that was answered.";
        EchoRefused = "echo_refused", "A ping that was not answered, because a link or a gateway is down.";
        Local = "local", "Dropped: it is for this router, which serves nothing but ping.";
        RateLimited = "rate_limited", "A reply, an ICMP error or a solicitation that was not sent.";
        NeighbourEvicted = "neighbour_evicted", "A neighbour that was forgotten to make room.";
        NoBuffer = "no_buffer", "A frame that was lost for want of a buffer.";
    }
}

/// The workers share these, since only the slow path counts.
#[derive(Default)]
pub struct Counters([AtomicU64; RouterEvent::COUNT]);

impl Counters {
    pub fn count(&self, event: RouterEvent) {
        self.0[event as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, event: RouterEvent) -> u64 {
        self.0[event as usize].load(Relaxed)
    }
}
