//! An MS Radio Access Capability as the cache keeps it ready for a Gb answer.

/// The octets that an answer's capability is copied in, whatever its length. An untagged answer
/// then stays within two cache lines, and GMM allows 50 (TS 24.008 10.5.5.12a).
pub const CAPABILITY_ROOM: usize = 56;

/// A capability as an answer needs it. Each field is a reference, so that it is loaded only where it
/// is used, and all three take one register.
#[derive(Clone, Copy, Debug)]
pub struct Prepared<'a> {
    pub octets: &'a [u8; CAPABILITY_ROOM],
    pub len: &'a u8,
    /// What an answer with this capability adds to its request's UDP sum, apart from the IMSI.
    pub sum: &'a u16,
}
