//! Frames of no interest to the appliance: GTP-U, in both directions.

use super::ip::{self, Patch, u16_at, u32_at};
use super::{Side, Sink, Tally, Traffic};

const GTP_U: u16 = 2152;
const TEID: usize = ip::UDP_PAYLOAD + 4;
const BURST: usize = 32;
pub const SIZES: std::ops::RangeInclusive<usize> = ip::MIN_FRAME..=1514;

/// Numbered frames that must come out as they went in.
pub struct Other {
    /// By side. Each has a TEID of zero.
    blanks: [Vec<u8>; 2],
    burst: Vec<u8>,
    number: u32,
}

impl Other {
    /// `size` is within [`SIZES`].
    pub fn new(size: usize) -> Self {
        let length = ((size - TEID - 4) as u16).to_be_bytes();
        let mut g_pdu = [&[0x30, 0xff], &length[..]].concat();
        g_pdu.resize(size - ip::UDP_PAYLOAD, 0);
        let blank =
            |side| ip::udp_frame(side, ip::ran_address(0), ip::core_address(4), GTP_U, &g_pdu);
        Self { blanks: [Side::Ran, Side::Core].map(blank), burst: vec![0; BURST * size], number: 0 }
    }
}

/// The direction changes after each burst's worth.
fn side_of(number: u32) -> Side {
    if number & BURST as u32 == 0 { Side::Ran } else { Side::Core }
}

impl Traffic for Other {
    #[inline]
    fn send(&mut self, count: usize, sink: &mut impl Sink, tally: &mut Tally) -> usize {
        let (count, size) = (count.min(BURST), self.blanks[0].len());
        let numbers = || (0..count as u32).map(|offset| self.number.wrapping_add(offset));
        for (number, frame) in numbers().zip(self.burst.chunks_exact_mut(size)) {
            let blank = &self.blanks[side_of(number) as usize];
            frame.copy_from_slice(blank);
            Patch::new(frame, u16_at(blank, ip::UDP_CHECKSUM))
                .set(TEID, number.to_be_bytes())
                .finish();
        }
        for (number, frame) in numbers().zip(self.burst.chunks_exact(size)) {
            tally.start(Some(number));
            tally.send(sink, side_of(number), number / (2 * BURST as u32), frame);
        }
        self.number = self.number.wrapping_add(count as u32);
        count
    }

    #[inline(always)]
    fn receive(&mut self, side: Side, frame: &[u8], tally: &mut Tally) {
        if !ip::is_ours(frame) {
            tally.foreign += 1;
            return;
        }
        let number = u32_at(frame, TEID);
        let blank = &self.blanks[side.other() as usize];
        let sum =
            u32::from(!u16_at(blank, ip::UDP_CHECKSUM)) + ip::sum(TEID, &number.to_be_bytes());
        let same = frame.len() == blank.len()
            && frame[..ip::UDP_CHECKSUM] == blank[..ip::UDP_CHECKSUM]
            && ip::array_at(frame, ip::UDP_CHECKSUM) == ip::checksum(sum)
            && frame[ip::UDP_PAYLOAD..TEID] == blank[ip::UDP_PAYLOAD..TEID]
            && frame[TEID + 4..] == blank[TEID + 4..];
        if !same {
            tally.wrong(frame);
        }
        tally.complete(Some(number));
    }
}
