//! Reads values that do not keep to octet boundaries: both variants of PER (X.691), and CSN.1.

/// Why the bits are not a value of the expected type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BitError {
    #[error("it ends in the middle of a field")]
    Truncated,
    #[error("a field is outside its range")]
    OutOfRange,
    #[error("octets follow its last field")]
    Trailing,
}

type Result<T> = std::result::Result<T, BitError>;

/// X.691 11.9.3.8: a long value comes in fragments of multiples of 16K.
const FRAGMENT: usize = 16_384;

/// The presence bits of a SEQUENCE's optional fields, taken in their order.
#[derive(Clone, Copy, Debug)]
pub struct Presence(u64);

impl Presence {
    /// Whether the next optional field is present.
    pub fn take(&mut self) -> bool {
        let present = self.0 >> 63 == 1;
        self.0 <<= 1;
        present
    }
}

/// A cursor over bits, most significant first.
#[derive(Clone, Debug)]
pub struct BitReader<'a> {
    octets: &'a [u8],
    position: usize,
    aligned: bool,
}

impl<'a> BitReader<'a> {
    /// A reader of aligned PER, as NGAP and S1AP use.
    pub fn aligned(octets: &'a [u8]) -> Self {
        Self { octets, position: 0, aligned: true }
    }

    /// A reader of unaligned PER, as RRC uses, or of CSN.1.
    pub fn unaligned(octets: &'a [u8]) -> Self {
        Self { octets, position: 0, aligned: false }
    }

    /// The number of bits read.
    pub fn position(&self) -> usize {
        self.position
    }

    /// The number of bits left.
    pub fn remaining(&self) -> usize {
        self.octets.len() * 8 - self.position
    }

    pub fn skip(&mut self, bits: usize) -> Result<()> {
        if bits > self.remaining() {
            return Err(BitError::Truncated);
        }
        self.position += bits;
        Ok(())
    }

    /// The next `count` bits, or the last 64 of them.
    pub fn bits(&mut self, count: usize) -> Result<u64> {
        let start = self.position;
        self.skip(count)?;
        let covering = &self.octets[start / 8..self.position.div_ceil(8)];
        let all = covering.iter().fold(0, |all, &octet| all << 8 | u128::from(octet));
        let unused = 64 - count.min(64) as u32;
        Ok((all >> (self.position.wrapping_neg() % 8)) as u64 & u64::MAX.unbounded_shr(unused))
    }

    pub fn bit(&mut self) -> Result<bool> {
        Ok(self.bits(1)? == 1)
    }

    /// The presence bits of `count` optional fields, 64 at most.
    pub fn presence(&mut self, count: usize) -> Result<Presence> {
        let unused = 64usize.checked_sub(count).ok_or(BitError::OutOfRange)?;
        Ok(Presence(self.bits(count)?.unbounded_shl(unused as u32)))
    }

    /// Moves to the next octet in the aligned variant, whose padding is zero (X.691 11.1.4).
    pub fn align(&mut self) -> Result<()> {
        if self.aligned && self.bits(self.remaining() % 8)? != 0 {
            return Err(BitError::OutOfRange);
        }
        Ok(())
    }

    /// The next `count` octets of the aligned variant.
    pub fn octets(&mut self, count: usize) -> Result<&'a [u8]> {
        self.align()?;
        let start = self.position / 8;
        self.skip(count.saturating_mul(8))?;
        Ok(&self.octets[start..start + count])
    }

    /// X.691 11.5: a constrained whole number. The aligned variant has ranges of 64K at most.
    pub fn number(&mut self, low: usize, high: usize) -> Result<usize> {
        let span = high - low;
        let mut width = (usize::BITS - span.leading_zeros()) as usize;
        if self.aligned && span >= 255 {
            self.align()?;
            width = width.next_multiple_of(8);
        }
        let offset = self.bits(width)? as usize;
        (offset <= span).then(|| low + offset).ok_or(BitError::OutOfRange)
    }

    /// X.691 11.9: an unconstrained length, and whether another fragment follows.
    pub fn length(&mut self) -> Result<(usize, bool)> {
        self.align()?;
        match self.bits(8)? as usize {
            short @ 0..0x80 => Ok((short, false)),
            high @ 0x80..=0xbf => Ok(((high & 0x3f) << 8 | self.bits(8)? as usize, false)),
            multiple @ 0xc1..=0xc4 => Ok(((multiple & 7) * FRAGMENT, true)),
            _ => Err(BitError::OutOfRange),
        }
    }

    /// X.691 11.6: a normally small number.
    pub fn small_number(&mut self) -> Result<usize> {
        if self.bit()? { self.long_number() } else { Ok(self.bits(6)? as usize) }
    }

    /// A number of up to four octets that follows its length (X.691 11.7).
    pub fn long_number(&mut self) -> Result<usize> {
        match self.length()? {
            (count @ 1..=4, _) => Ok(self.bits(count * 8)? as usize),
            _ => Err(BitError::OutOfRange),
        }
    }

    /// The index of an extensible ENUMERATED or CHOICE with `roots` values before its marker.
    pub fn extensible_index(&mut self, roots: usize) -> Result<usize> {
        if self.bit()? { Ok(roots + self.small_number()?) } else { self.number(0, roots - 1) }
    }

    /// Passes over an open type or an unconstrained OCTET STRING.
    pub fn skip_open_type(&mut self) -> Result<()> {
        loop {
            let (count, more) = self.length()?;
            self.skip(count * 8)?;
            if !more {
                return Ok(());
            }
        }
    }

    /// X.691 19.7: passes over a SEQUENCE's extension additions, if its first bit announced any.
    pub fn skip_additions(&mut self, extended: bool) -> Result<()> {
        if extended {
            let count = if self.bit()? { self.length()?.0 } else { self.bits(6)? as usize + 1 };
            let mut present = 0;
            for _ in 0..count {
                present += self.bits(1)?;
            }
            for _ in 0..present {
                self.skip_open_type()?;
            }
        }
        Ok(())
    }

    /// Checks that only the last octet's padding is left.
    pub fn finish(mut self) -> Result<()> {
        self.align()?;
        (self.remaining() < 8).then_some(()).ok_or(BitError::Trailing)
    }
}
