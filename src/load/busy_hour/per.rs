//! Writes messages in aligned PER (ITU-T X.691), none of which needs a fragmented length.

pub(super) const REJECT: u8 = 0x00;
pub(super) const IGNORE: u8 = 0x40;

/// Room before a message for the headers of its frame.
pub(super) const HEADROOM: usize = 96;
const ROOM: usize = HEADROOM + (1 << 14);

/// The octets of a hexadecimal literal, in which spaces mean nothing.
macro_rules! octets {
    ($text:expr) => {{
        use $crate::load::busy_hour::per::{count_octets, parse_octets};
        const OCTETS: [u8; count_octets($text)] = parse_octets($text);
        OCTETS
    }};
}
pub(super) use octets;

pub(super) const fn count_octets(text: &str) -> usize {
    let (mut digits, mut at) = (0, 0);
    while at < text.len() {
        digits += (text.as_bytes()[at] != b' ') as usize;
        at += 1;
    }
    digits / 2
}

pub(super) const fn parse_octets<const N: usize>(text: &str) -> [u8; N] {
    let (mut octets, mut digits, mut at) = ([0; N], 0, 0);
    while at < text.len() {
        if let Some(digit) = (text.as_bytes()[at] as char).to_digit(16) {
            octets[digits / 2] = octets[digits / 2] << 4 | digit as u8;
            digits += 1;
        }
        at += 1;
    }
    octets
}

/// One message at a time.
pub(super) struct Writer {
    buffer: Box<[u8; ROOM]>,
    end: usize,
    ies: u8,
}

impl Writer {
    pub fn new() -> Self {
        Self { buffer: Box::new([0; ROOM]), end: HEADROOM, ies: 0 }
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.end = HEADROOM;
    }

    pub fn message(&self) -> &[u8] {
        &self.buffer[HEADROOM..self.end]
    }

    /// The buffer, with the message from [`HEADROOM`] to the end that is given.
    #[inline(always)]
    pub fn buffer(&mut self) -> (&mut [u8], usize) {
        (&mut self.buffer[..], self.end)
    }

    #[inline(always)]
    pub fn put<const N: usize>(&mut self, octets: [u8; N]) -> &mut Self {
        self.extend(&octets)
    }

    #[inline(always)]
    pub fn extend(&mut self, octets: &[u8]) -> &mut Self {
        let end = self.end + octets.len();
        self.buffer[self.end..end].copy_from_slice(octets);
        self.end = end;
        self
    }

    /// Octets that look random and follow from `seed`: ciphertext, a MAC or a key.
    #[inline(always)]
    pub fn noise(&mut self, seed: u64, len: usize) -> &mut Self {
        let (end, mut random) = (self.end + len, fastrand::Rng::with_seed(seed));
        while self.end < end {
            self.put(random.u64(..).to_le_bytes());
        }
        self.end = end;
        self
    }

    /// X.691 11.5.7.4: an integer of a wide range. Its length goes `shift` bits up in the first octet.
    #[inline(always)]
    pub fn integer(&mut self, shift: u32, value: u32) -> &mut Self {
        let spare = (value | 1).leading_zeros() / 8;
        self.put([(3 - spare as u8) << shift]).put((value << (8 * spare)).to_be_bytes());
        self.end -= spare as usize;
        self
    }

    /// X.691 11.9: what `content` writes, after its length.
    #[inline(always)]
    pub fn with_length(&mut self, content: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.with_likely_length(false, content)
    }

    /// The same. A wrong guess at whether there are 128 octets or more only costs a move.
    #[inline(always)]
    pub fn with_likely_length(
        &mut self,
        long: bool,
        content: impl FnOnce(&mut Self) -> &mut Self,
    ) -> &mut Self {
        let (at, start) = (self.end, self.end + 1 + usize::from(long));
        self.end = start;
        content(self);
        let len = self.end - start;
        if long != (len >= 0x80) {
            let right_start = at + 2 - usize::from(long);
            self.buffer.copy_within(start..self.end, right_start);
            self.end = right_start + len;
        }
        if len < 0x80 {
            self.buffer[at] = len as u8;
        } else {
            self.buffer[at..at + 2].copy_from_slice(&(0x8000 | len as u16).to_be_bytes());
        }
        self
    }

    /// A field in a list or a transfer, which the message does not count among its IEs.
    #[inline(always)]
    pub fn field(
        &mut self,
        id: u16,
        criticality: u8,
        value: impl FnOnce(&mut Self) -> &mut Self,
    ) -> &mut Self {
        self.put(id.to_be_bytes()).put([criticality]).with_length(value)
    }

    #[inline(always)]
    pub fn ie(
        &mut self,
        id: u16,
        criticality: u8,
        value: impl FnOnce(&mut Self) -> &mut Self,
    ) -> &mut Self {
        self.ies += 1;
        self.field(id, criticality, value)
    }

    #[inline(always)]
    pub fn fixed_ie<const N: usize>(
        &mut self,
        id: u16,
        criticality: u8,
        value: [u8; N],
    ) -> &mut Self {
        self.ie(id, criticality, |out| out.put(value))
    }

    /// An IE that is an OCTET STRING, and is likely to be long.
    #[inline(always)]
    pub fn long_string_ie(
        &mut self,
        id: u16,
        criticality: u8,
        value: impl FnOnce(&mut Self) -> &mut Self,
    ) -> &mut Self {
        self.ies += 1;
        self.put(id.to_be_bytes()).put([criticality]);
        self.with_likely_length(true, |out| out.with_likely_length(true, value))
    }

    /// A whole PDU. `start` is the kind of message, the procedure code and its criticality.
    #[inline(always)]
    pub fn pdu(&mut self, start: [u8; 3], long: bool, ies: impl FnOnce(&mut Self) -> &mut Self) {
        self.put(start).with_likely_length(long, |out| {
            let count_at = out.put([0; 3]).end - 1;
            out.ies = 0;
            ies(out);
            out.buffer[count_at] = out.ies;
            out
        });
    }
}
