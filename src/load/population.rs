//! Subscribers whose identities and capabilities follow from their number alone.

/// Temporary identities differ in this many bits, which is enough for [`Population::MAX`].
const TMSI_MASK: u32 = (1 << 28) - 1;
/// Odd, so multiplying by it scatters the numbers without mapping two to one.
const SCATTER: u32 = 0x9e37_79b1;
const GATHER: u32 = 0x0e8b_2f51;
const _: () = assert!(SCATTER.wrapping_mul(GATHER) == 1);

/// The two octets of each four-digit number, first digit in the low half (TS 24.008 10.5.1.4).
static DIGITS: [[u8; 2]; 10_000] = {
    let mut table = [[0; 2]; 10_000];
    let mut n = 0;
    while n < 10_000 {
        table[n] = [(n / 1000 + n / 100 % 10 * 16) as u8, (n / 10 % 10 + n % 10 * 16) as u8];
        n += 1;
    }
    table
};

/// The subscribers `first..first + count`. Number 42 has the IMSI 001010000000042.
#[derive(Clone, Copy, Debug)]
pub struct Population {
    pub first: u32,
    pub count: u32,
    /// The number of distinct capabilities.
    pub capabilities: u32,
    /// The octets in each, at least [`Population::MIN_CAPABILITY`].
    pub capability_size: usize,
}

impl Population {
    /// One more than the highest subscriber number.
    pub const MAX: u32 = TMSI_MASK + 1;
    pub const MIN_CAPABILITY: usize = 16;

    /// `count` subscribers from number 0, with 10,000 distinct capabilities.
    pub fn new(count: u32, capability_size: usize) -> Self {
        Self { first: 0, count, capabilities: 10_000, capability_size }
    }

    /// The P-TMSI, which is also the local TLLI, or the M-TMSI or 5G-TMSI.
    #[inline(always)]
    pub fn tmsi(subscriber: u32) -> u32 {
        0xc000_0000 | subscriber.wrapping_mul(SCATTER) & TMSI_MASK
    }

    /// The inverse of [`Self::tmsi`].
    #[inline(always)]
    pub fn number(tmsi: u32) -> u32 {
        tmsi.wrapping_mul(GATHER) & TMSI_MASK
    }

    /// The subscriber that has this temporary identity.
    #[inline(always)]
    pub fn owner(&self, tmsi: u32) -> Option<u32> {
        let subscriber = Self::number(tmsi);
        (tmsi & !TMSI_MASK == 0xc000_0000 && subscriber.wrapping_sub(self.first) < self.count)
            .then_some(subscriber)
    }

    /// The IMSI's last ten digits, in BCD.
    #[inline(always)]
    pub(super) fn msin(subscriber: u32) -> [u8; 5] {
        let digits = |n: u32| DIGITS[(n % 10_000) as usize];
        let ([_, a], [b, c], [d, e]) =
            (digits(subscriber / 100_000_000), digits(subscriber / 10_000), digits(subscriber));
        [a, b, c, d, e]
    }

    /// The four octets that set a subscriber's capability apart, after it has changed `version` times.
    #[inline(always)]
    pub(super) fn stamp(&self, subscriber: u32, version: u32) -> [u8; 4] {
        (subscriber.wrapping_add(version) % self.capabilities).wrapping_mul(SCATTER).to_be_bytes()
    }

    /// A capability with no stamp yet: `start`, and then filler.
    pub(super) fn blank_capability(&self, start: &[u8]) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(self.capability_size as u64);
        let filler = std::iter::repeat_with(|| random.u8(..));
        start.iter().copied().chain(filler).take(self.capability_size).collect()
    }
}

/// Updates go round `count` subscribers in turn, so their number says what each subscriber has.
///
/// Gives how often the subscriber at `position` has changed after `updates` of them.
#[inline(always)]
pub(super) fn version(position: u32, count: u32, updates: u64) -> u32 {
    if updates <= count.into() {
        return (u64::from(position) < updates).into();
    }
    ((updates + u64::from(count - 1 - position)) / u64::from(count)) as u32
}
