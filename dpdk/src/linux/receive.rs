//! Receives from a TPACKET_V2 ring, and gives each frame as it would be on a wire.

use super::channel::Channel;
use crate::config::PortConfig;
use crate::mbuf::{Mbuf, ones_complement_sum};
use crate::pool::Pool;
use libc::{SOL_PACKET, tpacket2_hdr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr, slice};

/// Room in a slot for the kernel's headers.
const SLOT_HEADERS: usize = 128;
/// The length of `virtio_net_hdr`, which the kernel puts just before the frame.
const VNET_HEADER: usize = 10;
const ADDRESSES: usize = 12;
const TAG: usize = 4;

pub(crate) struct Receiver {
    channel: Arc<Channel>,
    pool: Pool,
    ring: *mut u8,
    slot_size: usize,
    slots: usize,
    next: usize,
}

// SAFETY: the mapping belongs to this receiver alone.
unsafe impl Send for Receiver {}

impl Receiver {
    pub(super) fn new(channel: Arc<Channel>, config: &PortConfig, pool: Pool) -> io::Result<Self> {
        let slot_size = (usize::from(config.frame_room()) + SLOT_HEADERS).next_power_of_two();
        let slots = usize::from(config.descriptors).next_multiple_of(16);
        let block_size = slot_size.max(1 << 16);
        let request = libc::tpacket_req {
            tp_block_size: block_size as u32,
            tp_block_nr: (slots * slot_size / block_size) as u32,
            tp_frame_size: slot_size as u32,
            tp_frame_nr: slots as u32,
        };
        let socket = &channel.rx;
        socket.set(
            SOL_PACKET,
            libc::PACKET_VERSION,
            &(libc::tpacket_versions::TPACKET_V2 as i32),
        )?;
        socket.set(SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        socket.set(SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        let (size, access) = (slots * slot_size, libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: makes a new mapping, of the ring that was just set up.
        let ring =
            unsafe { libc::mmap(ptr::null_mut(), size, access, libc::MAP_SHARED, socket.fd(), 0) };
        if ring == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { channel, pool, ring: ring.cast(), slot_size, slots, next: 0 })
    }

    pub(crate) fn receive(&mut self, frames: &mut Vec<Mbuf>, limit: usize) -> usize {
        let counters = &self.channel.counters;
        let (mut count, mut octets) = (0, 0);
        for _ in 0..limit {
            let slot = self.ring.wrapping_add(self.next * self.slot_size);
            // SAFETY: a slot starts with its aligned status word, which the kernel shares.
            let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
            if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
                break;
            }
            // SAFETY: the slot is ours until its status is reset, and `rest` follows the header.
            let (header, rest) = unsafe {
                let size = size_of::<tpacket2_hdr>();
                let rest = slice::from_raw_parts_mut(slot.add(size), self.slot_size - size);
                (slot.cast::<tpacket2_hdr>().read(), rest)
            };
            match restore(&header, rest).map(|frame| self.pool.alloc_from(frame)) {
                Some(Some(frame)) => {
                    count += 1;
                    octets += frame.len() as u64;
                    frames.push(frame);
                }
                Some(None) => _ = counters.rx_no_mbuf.fetch_add(1, Ordering::Relaxed),
                None => {
                    let oversized = header.tp_snaplen < header.tp_len;
                    counters.rx_oversized.fetch_add(oversized.into(), Ordering::Relaxed);
                    counters.rx_errors.fetch_add(1, Ordering::Relaxed);
                }
            }
            status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
            self.next = (self.next + 1) % self.slots;
        }
        if count > 0 {
            counters.rx_frames.fetch_add(count as u64, Ordering::Relaxed);
            counters.rx_octets.fetch_add(octets, Ordering::Relaxed);
        }
        count
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing refers into it.
        unsafe { libc::munmap(self.ring.cast(), self.slots * self.slot_size) };
    }
}

/// Finishes the checksum and puts back the VLAN tag. `None` if the frame was too long for the slot.
fn restore<'a>(header: &tpacket2_hdr, slot: &'a mut [u8]) -> Option<&'a [u8]> {
    let start = usize::from(header.tp_mac).checked_sub(size_of::<tpacket2_hdr>() + VNET_HEADER)?;
    let slot = slot.get_mut(start..start + VNET_HEADER + header.tp_len as usize);
    let slot = slot.filter(|slot| {
        header.tp_snaplen == header.tp_len && slot.len() >= VNET_HEADER + ADDRESSES
    })?;
    if header.tp_status & libc::TP_STATUS_CSUMNOTREADY != 0 {
        let field = |at: usize| usize::from(u16::from_ne_bytes([slot[at], slot[at + 1]]));
        let (from, offset) = (field(6), field(8));
        finish_checksum(slot.get_mut(VNET_HEADER + from..)?, offset)?;
    }
    if header.tp_status & libc::TP_STATUS_VLAN_VALID == 0 {
        return Some(&slot[VNET_HEADER..]);
    }
    let frame = &mut slot[VNET_HEADER - TAG..];
    frame.copy_within(TAG..TAG + ADDRESSES, 0);
    let tag = u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci);
    frame[ADDRESSES..ADDRESSES + TAG].copy_from_slice(&tag.to_be_bytes());
    Some(frame)
}

/// Does what the sender left to a NIC, for the checksum at `offset` in a layer 4 packet.
fn finish_checksum(packet: &mut [u8], offset: usize) -> Option<()> {
    /// No protocol but SCTP has its checksum here.
    const SCTP: usize = 8;
    if offset == SCTP {
        packet.get_mut(SCTP..SCTP + 4)?.fill(0);
        let crc = crc32c::crc32c(packet);
        packet[SCTP..SCTP + 4].copy_from_slice(&crc.to_le_bytes());
    } else {
        // The field holds the pseudo-header's sum. RFC 768: zero is sent as all ones.
        let sum = !ones_complement_sum(&[packet]);
        let sum = if sum == 0 { 0xffff } else { sum };
        packet.get_mut(offset..offset + 2)?.copy_from_slice(&sum.to_be_bytes());
    }
    Some(())
}
