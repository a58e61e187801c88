//! An owned frame.

use capcache_dpdk_sys as sys;
use std::ptr::{self, NonNull};
use std::{mem::offset_of, slice};

/// A frame in one or more segments, which go back to their pool on drop.
#[repr(transparent)]
pub struct Mbuf(NonNull<sys::capcache_mbuf>);

// SAFETY: an `Mbuf` is the only reference to its segments, and any thread may free to a pool.
unsafe impl Send for Mbuf {}

/// What the port found of a received checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    /// The port did not check it.
    Unknown,
    /// The data is intact.
    Good,
    /// It is wrong. Some NICs say so of a UDP checksum of zero, so confirm it in software.
    Bad,
}

impl Mbuf {
    #[inline(always)]
    fn raw(&self) -> &sys::capcache_mbuf {
        // SAFETY: `self` owns the mbuf, and pools are never freed.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    fn raw_mut(&mut self) -> &mut sys::capcache_mbuf {
        // SAFETY: as in `raw`, and `self` is borrowed exclusively.
        unsafe { self.0.as_mut() }
    }

    /// The length of the whole frame.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.raw().pkt_len as usize
    }

    /// Whether the frame has no octets.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether [`Mbuf::data`] is the whole frame.
    #[inline(always)]
    pub fn is_contiguous(&self) -> bool {
        self.raw().nb_segs == 1
    }

    /// The octets of the first segment.
    #[inline(always)]
    pub fn data(&self) -> &[u8] {
        data_of(self.raw())
    }

    /// The octets of the first segment, to change.
    #[inline(always)]
    pub fn data_mut(&mut self) -> &mut [u8] {
        let raw = self.raw_mut();
        // SAFETY: as in `data_of`, and nothing else refers to the buffer.
        unsafe { slice::from_raw_parts_mut(start_of(raw), raw.data_len.into()) }
    }

    /// The first segment's octets and its tailroom. Write there, then call [`Mbuf::set_len`].
    #[inline(always)]
    pub fn room_mut(&mut self) -> &mut [u8] {
        let raw = self.raw_mut();
        // SAFETY: the buffer has `buf_len` octets of mapped memory, which started as zeros.
        unsafe { slice::from_raw_parts_mut(start_of(raw), (raw.buf_len - raw.data_off).into()) }
    }

    /// The octets of each segment in turn.
    #[inline]
    pub fn segments(&self) -> impl Iterator<Item = &[u8]> {
        // SAFETY: `next` is null or a segment that `self` owns.
        std::iter::successors(Some(self.raw()), |raw| unsafe { raw.next.as_ref() }).map(data_of)
    }

    /// Appends the whole frame to `out`.
    pub fn copy_to(&self, out: &mut Vec<u8>) {
        self.segments().for_each(|segment| out.extend_from_slice(segment));
    }

    /// The octets free before the frame.
    #[inline(always)]
    pub fn headroom(&self) -> usize {
        self.raw().data_off.into()
    }

    /// The octets free after the first segment.
    #[inline(always)]
    pub fn tailroom(&self) -> usize {
        usize::from(self.raw().buf_len) - self.headroom() - self.data().len()
    }

    /// Moves the frame's end. False, with no change, if the frame is chained or lacks the room.
    /// Octets that are gained hold whatever was there.
    #[inline(always)]
    #[must_use]
    pub fn set_len(&mut self, len: usize) -> bool {
        self.rewrite(|_| Some(len))
    }

    /// Lets `write` use [`Mbuf::room_mut`], and takes the length that it gives. False if it gives
    /// none or too much, and without calling it if the frame is chained.
    #[inline(always)]
    #[must_use]
    pub fn rewrite(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool {
        if !self.is_contiguous() {
            return false;
        }
        let room = self.room_mut();
        let Some(len) = write(room).filter(|&len| len <= room.len()) else { return false };
        let raw = self.raw_mut();
        (raw.data_len, raw.pkt_len) = (len as u16, len as u32);
        true
    }

    /// Moves the frame's start back into the headroom. False, with no change, if it lacks the room.
    #[inline]
    #[must_use]
    pub fn prepend(&mut self, count: usize) -> bool {
        self.prepend_if(count, |_| true)
    }

    /// As [`Mbuf::prepend`], if `accept` agrees. It is given the first segment as it would be.
    #[inline(always)]
    #[must_use]
    pub fn prepend_if(&mut self, count: usize, accept: impl FnOnce(&mut [u8]) -> bool) -> bool {
        let Some(offset) = self.headroom().checked_sub(count) else { return false };
        let raw = self.raw_mut();
        let len = usize::from(raw.data_len).wrapping_add(count);
        // SAFETY: as in `data_mut`, and the headroom is of the same buffer.
        let is_accepted = accept(unsafe {
            slice::from_raw_parts_mut(raw.buf_addr.cast::<u8>().add(offset), len)
        });
        if is_accepted {
            self.move_start((count as i32).wrapping_neg());
        }
        is_accepted
    }

    /// Removes octets from the start. False, with no change, if the first segment has fewer.
    #[inline]
    #[must_use]
    pub fn trim_front(&mut self, count: usize) -> bool {
        self.trim_front_if(count, |_| true)
    }

    /// As [`Mbuf::trim_front`], if `accept` agrees. It is given the first segment as it is.
    #[inline(always)]
    #[must_use]
    pub fn trim_front_if(&mut self, count: usize, accept: impl FnOnce(&mut [u8]) -> bool) -> bool {
        let data = self.data_mut();
        let is_accepted = accept(data) && count <= data.len();
        if is_accepted {
            self.move_start(count as i32);
        }
        is_accepted
    }

    /// The new start must lie in the headroom or the first segment.
    #[inline(always)]
    fn move_start(&mut self, by: i32) {
        const LENGTHS: usize = offset_of!(sys::capcache_mbuf, pkt_len);
        const { assert!(offset_of!(sys::capcache_mbuf, data_len) == LENGTHS + 4) };
        const { assert!(cfg!(target_endian = "little")) };
        let raw = self.raw_mut();
        raw.data_off = raw.data_off.wrapping_add(by as u16);
        // One subtraction changes `pkt_len` and `data_len`. Both stay in range, so nothing carries.
        let both = i64::from(by).wrapping_mul(1 << 32 | 1);
        // SAFETY: these eight octets are integers of the mbuf that `raw` borrows.
        unsafe {
            let lengths = ptr::from_mut(raw).byte_add(LENGTHS).cast::<i64>();
            lengths.write_unaligned(lengths.read_unaligned().wrapping_sub(both));
        }
    }

    /// Starts to load the frame's first cache line.
    #[inline(always)]
    pub fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(start_of(self.raw()).cast());
        }
    }

    /// The port's verdict on the IPv4 header checksum.
    #[inline(always)]
    pub fn ip_checksum(&self) -> Checksum {
        self.verdict(sys::CAPCACHE_MBUF_F_RX_IP_CKSUM_GOOD, sys::CAPCACHE_MBUF_F_RX_IP_CKSUM_BAD)
    }

    /// The port's verdict on the UDP or SCTP checksum. See [`crate::Offloads`] for which it checks.
    #[inline(always)]
    pub fn l4_checksum(&self) -> Checksum {
        let kind = u64::from(self.raw().packet_type);
        // Intel's drivers say "good" whenever no error bit is set, also of what the NIC cannot parse.
        match kind & (sys::CAPCACHE_PTYPE_L4_MASK | sys::CAPCACHE_PTYPE_TUNNEL_MASK) {
            sys::CAPCACHE_PTYPE_L4_UDP | sys::CAPCACHE_PTYPE_L4_SCTP => self.verdict(
                sys::CAPCACHE_MBUF_F_RX_L4_CKSUM_GOOD,
                sys::CAPCACHE_MBUF_F_RX_L4_CKSUM_BAD,
            ),
            _ => Checksum::Unknown,
        }
    }

    #[inline(always)]
    fn verdict(&self, good: u64, bad: u64) -> Checksum {
        match self.raw().ol_flags & (good | bad) {
            flags if flags == good => Checksum::Good,
            flags if flags == bad => Checksum::Bad,
            _ => Checksum::Unknown,
        }
    }

    /// Leaves the UDP and IPv4 checksums to a port that has [`crate::Offloads::tx_udp_checksum`].
    ///
    /// `ip` and `udp` are the headers' offsets, and the UDP length must be final. False, with no
    /// change, if the headers are not in the first segment or are longer than an mbuf can say.
    #[inline]
    #[must_use]
    pub fn offload_udp_checksum(&mut self, ip: usize, udp: usize) -> bool {
        let data = self.data_mut();
        if ip > 127 || !(ip + 20..ip + 512).contains(&udp) || data.len() < udp + 8 {
            return false;
        }
        let (addresses, flags) = match data[ip] >> 4 {
            4 => {
                data[ip + 10..ip + 12].fill(0);
                (ip + 12..ip + 20, sys::CAPCACHE_MBUF_F_TX_IPV4 | sys::CAPCACHE_MBUF_F_TX_IP_CKSUM)
            }
            6 if udp >= ip + 40 => (ip + 8..ip + 40, sys::CAPCACHE_MBUF_F_TX_IPV6),
            _ => return false,
        };
        // NICs expect the sum of the pseudo-header in the checksum field.
        let protocol = [0, libc::IPPROTO_UDP as u8];
        let sum = ones_complement_sum(&[&data[addresses], &protocol, &data[udp + 4..udp + 6]]);
        data[udp + 6..udp + 8].copy_from_slice(&sum.to_be_bytes());
        let raw = self.raw_mut();
        raw.ol_flags |= flags | sys::CAPCACHE_MBUF_F_TX_UDP_CKSUM;
        raw.tx_offload = ip as u64 | ((udp - ip) as u64) << sys::CAPCACHE_MBUF_L2_LEN_BITS;
        true
    }

    /// Puts back a VLAN tag that the NIC took out, as some PFs have their VFs do unasked.
    #[inline]
    pub(crate) fn restore_vlan_tag(&mut self) {
        const ADDRESSES: usize = 12;
        let (flags, [high, low]) = (self.raw().ol_flags, self.raw().vlan_tci.to_be_bytes());
        if flags & sys::CAPCACHE_MBUF_F_RX_VLAN_STRIPPED != 0
            && self.data().len() >= ADDRESSES
            && self.prepend(4)
        {
            self.raw_mut().ol_flags &= !sys::CAPCACHE_MBUF_F_RX_VLAN_STRIPPED;
            self.data_mut().copy_within(4..4 + ADDRESSES, 0);
            self.data_mut()[ADDRESSES..][..4].copy_from_slice(&[0x81, 0, high, low]);
        }
    }

    /// Adds zeros to a frame that is shorter than `len`. False if it is chained or lacks the room.
    #[inline]
    pub(crate) fn pad_to(&mut self, len: usize) -> bool {
        let old = self.len();
        if old < len && self.set_len(len) {
            self.data_mut()[old..].fill(0);
        }
        self.len() >= len
    }

    /// Puts `self` in front of `rest`. `self` is one segment, and the total fits the counters.
    pub(crate) fn chain(&mut self, rest: Self) {
        let raw = self.raw_mut();
        raw.nb_segs += rest.raw().nb_segs;
        raw.pkt_len += rest.raw().pkt_len;
        raw.next = rest.0.as_ptr();
        std::mem::forget(rest);
    }

    /// Frees every frame of `frames` in one call, and leaves it empty.
    #[inline]
    pub fn free_all(frames: &mut Vec<Self>) {
        if !frames.is_empty() {
            // SAFETY: an `Mbuf` is a pointer to an mbuf, and the vector forgets those freed.
            unsafe {
                sys::rte_pktmbuf_free_bulk(frames.as_mut_ptr().cast(), frames.len() as u32);
                frames.set_len(0);
            }
        }
    }
}

impl Drop for Mbuf {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `self` owns the chain.
        unsafe { sys::capcache_free(self.0.as_ptr().cast()) }
    }
}

impl std::fmt::Debug for Mbuf {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Mbuf({} octets in {} segments)", self.len(), self.raw().nb_segs)
    }
}

#[inline(always)]
fn start_of(raw: &sys::capcache_mbuf) -> *mut u8 {
    raw.buf_addr.cast::<u8>().wrapping_add(raw.data_off.into())
}

#[inline(always)]
fn data_of(raw: &sys::capcache_mbuf) -> &[u8] {
    // SAFETY: DPDK and this module keep `data_off + data_len` within the segment's buffer.
    unsafe { slice::from_raw_parts(start_of(raw), raw.data_len.into()) }
}

/// The sum of RFC 1071, not inverted. Only the last part may have an odd length.
pub(crate) fn ones_complement_sum(parts: &[&[u8]]) -> u16 {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    let mut sum: u64 = parts.iter().flat_map(|part| part.chunks(2)).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}
