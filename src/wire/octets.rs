//! A cursor over octets. Each read gives `None` past the end.

#[derive(Clone, Copy, Debug)]
pub struct Octets<'a>(pub &'a [u8]);

impl<'a> Octets<'a> {
    #[inline(always)]
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        let taken;
        (taken, self.0) = likely(self.0.split_at_checked(count))?;
        Some(taken)
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let taken;
        (taken, self.0) = likely(self.0.split_first_chunk())?;
        Some(*taken)
    }

    #[inline(always)]
    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline(always)]
    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline(always)]
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// A big-endian number of up to 8 octets.
    #[inline(always)]
    pub fn number(&mut self, count: usize) -> Option<u64> {
        self.take(count).map(number)
    }

    /// A value after a length of one octet.
    #[inline(always)]
    pub fn lv(&mut self) -> Option<&'a [u8]> {
        let len = self.u8()?;
        self.take(len.into())
    }

    /// A value after a length of two octets.
    #[inline(always)]
    pub fn lv_e(&mut self) -> Option<&'a [u8]> {
        let len = self.u16()?;
        self.take(len.into())
    }
}

/// The last 8 octets as a big-endian number.
#[inline(always)]
pub fn number(octets: &[u8]) -> u64 {
    octets.iter().fold(0, |value, &octet| value << 8 | u64::from(octet))
}

/// Tells the compiler that only a malformed or odd input gives none, so that it branches and lays the code out for that.
#[inline(always)]
pub fn likely<T>(value: Option<T>) -> Option<T> {
    if value.is_none() {
        std::hint::cold_path();
    }
    value
}

/// As [`likely`], for a condition.
#[inline(always)]
pub fn usually(holds: bool) -> Option<()> {
    if !holds {
        std::hint::cold_path();
        return None;
    }
    Some(())
}
