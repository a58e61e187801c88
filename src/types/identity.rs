//! Subscriber identities (TS 23.003), and the keys that the tables make of them.

use super::System;
use serde::{Deserialize, Serialize};
use std::{fmt, num::NonZeroU64, str::FromStr};

const TAG_SHIFT: u32 = 60;
const VALUE: u64 = (1 << TAG_SHIFT) - 1;

/// An IMSI of 6 to 15 digits: a digit a nibble, the first lowest, filled with `f`.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Imsi(NonZeroU64);

impl Imsi {
    pub fn from_digits(digits: impl IntoIterator<Item = u8>) -> Option<Self> {
        let (mut nibbles, mut count) = (0, 0);
        for digit in digits {
            if digit > 9 || count == 15 {
                return None;
            }
            nibbles |= u64::from(digit) << (4 * count);
            count += 1;
        }
        (count >= 6).then(|| Self::from_valid(nibbles | u64::MAX << (4 * count)))
    }

    /// The IMSI that [`Self::nibbles`] gave, if the value is one.
    pub fn from_nibbles(nibbles: u64) -> Option<Self> {
        let imsi = Self::from_valid(nibbles);
        let digits = nibbles & !(u64::MAX << (4 * imsi.digit_count()));
        let above_nine = digits & (digits << 1 | digits << 2) & 0x8888_8888_8888_8888;
        (imsi.digit_count() >= 6 && above_nine == 0).then_some(imsi)
    }

    #[inline]
    pub(crate) fn from_valid(nibbles: u64) -> Self {
        Self(NonZeroU64::new(nibbles | !VALUE).unwrap_or(NonZeroU64::MAX))
    }

    /// All 16 nibbles, fill included.
    #[inline]
    pub fn nibbles(self) -> u64 {
        self.0.get()
    }

    #[inline]
    pub fn digit_count(self) -> u32 {
        16 - self.nibbles().leading_ones() / 4
    }

    /// TS 36.304 7.1: the IMSI mod 1024, which PAGING carries as the UE Identity Index.
    pub fn paging_index(self) -> u16 {
        // With the last digit highest, neighbours are joined: to pairs, to fours and to eights.
        let digits = self.nibbles() << (4 * (16 - self.digit_count()));
        let pairs = (digits & 0x0f0f_0f0f_0f0f_0f0f) * 10 + (digits >> 4 & 0x0f0f_0f0f_0f0f_0f0f);
        let fours = (pairs & 0x00ff_00ff_00ff_00ff) * 100 + (pairs >> 8 & 0x00ff_00ff_00ff_00ff);
        let eights =
            (fours & 0x0000_ffff_0000_ffff) * 10_000 + (fours >> 16 & 0x0000_ffff_0000_ffff);
        (((eights & 0xffff_ffff) * 100_000_000 + (eights >> 32)) % 1024) as u16
    }
}

impl fmt::Display for Imsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits: [u8; 16] =
            std::array::from_fn(|i| b'0' + (self.nibbles() >> (4 * i) & 15) as u8);
        f.pad(str::from_utf8(&digits[..self.digit_count() as usize]).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Imsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "imsi-{self}")
    }
}

impl FromStr for Imsi {
    type Err = IdentityError;

    fn from_str(text: &str) -> Result<Self, IdentityError> {
        Self::from_digits(text.bytes().map(|c| c.wrapping_sub(b'0'))).ok_or(IdentityError::Imsi)
    }
}

/// Why a text is no identity. The messages leave the text out, since it may be an IMSI.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    #[error("an IMSI has 6 to 15 decimal digits")]
    Imsi,
    #[error("{0} takes {1} hexadecimal digits")]
    Hex(&'static str, usize),
    #[error("an identity starts with imsi-, tlli-, p-tmsi-, s-tmsi- or 5g-s-tmsi-")]
    Prefix,
}

/// A name for a subscriber, as people write it: `imsi-001010000000001`, `tlli-c0000001`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Identity {
    Imsi(Imsi),
    Tlli(u32),
    /// MME code and M-TMSI: 40 bits.
    STmsi(u64),
    /// AMF set, AMF pointer and 5G-TMSI: 48 bits.
    FiveGSTmsi(u64),
}

impl Identity {
    /// TS 23.003 2.6: a local TLLI is the P-TMSI with its two top bits set.
    pub fn local_tlli(p_tmsi: u32) -> Self {
        Self::Tlli(p_tmsi | 0xc000_0000)
    }

    /// The system that hands this identity out; none for an IMSI.
    pub fn system(self) -> Option<System> {
        match self {
            Self::Imsi(_) => None,
            Self::Tlli(_) => Some(System::Gprs),
            Self::STmsi(_) => Some(System::Eps),
            Self::FiveGSTmsi(_) => Some(System::FiveGs),
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Imsi(imsi) => write!(f, "imsi-{imsi}"),
            Self::Tlli(tlli) => write!(f, "tlli-{tlli:08x}"),
            Self::STmsi(id) => write!(f, "s-tmsi-{id:010x}"),
            Self::FiveGSTmsi(id) => write!(f, "5g-s-tmsi-{id:012x}"),
        }
    }
}

impl FromStr for Identity {
    type Err = IdentityError;

    /// Bare digits are an IMSI.
    fn from_str(text: &str) -> Result<Self, IdentityError> {
        let text = text.to_ascii_lowercase();
        let Some((prefix, value)) = text.rsplit_once('-') else {
            let digits = text.starts_with(|c: char| c.is_ascii_digit());
            return if digits { text.parse().map(Self::Imsi) } else { Err(IdentityError::Prefix) };
        };
        let hex = |name, digits| {
            let value = value.strip_prefix("0x").unwrap_or(value);
            u64::from_str_radix(value, 16)
                .ok()
                .filter(|_| value.len() == digits && !value.starts_with('+'))
                .ok_or(IdentityError::Hex(name, digits))
        };
        match prefix {
            "imsi" => value.parse().map(Self::Imsi),
            "tlli" => Ok(Self::Tlli(hex("tlli", 8)? as u32)),
            "p-tmsi" => Ok(Self::local_tlli(hex("p-tmsi", 8)? as u32)),
            "s-tmsi" => hex("s-tmsi", 10).map(Self::STmsi),
            "5g-s-tmsi" => hex("5g-s-tmsi", 12).map(Self::FiveGSTmsi),
            _ => Err(IdentityError::Prefix),
        }
    }
}

macro_rules! serde_as_text {
    ($($name:ty),*) => {$(
        impl Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}
serde_as_text!(Imsi, Identity);

/// The scope of a temporary identity: a core node, or for a TLLI that the phone chose, a cell.
///
/// It is a fixed hash of addresses, equal on every appliance and in every release.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Node(pub u32);

impl Node {
    /// The scope of IMSIs, and of identities that the API binds without naming a node.
    pub const ANY: Self = Self(0);
}

/// Whether two core pools are one. A pool is a PLMN (24 bits, as coded) above an MME group or an AMF
/// region (16 bits). NAS and S1AP order an MNC of three digits differently (TS 24.008 10.5.1.3,
/// TS 36.413 9.2.3.8), and either order is taken.
#[inline]
pub fn same_core_pool(a: u64, b: u64) -> bool {
    let as_in_nas = |pool: u64| {
        let digit = |shift: u32| pool >> shift & 15;
        pool & !0xf0ff_0000 | digit(20) << 28 | digit(16) << 20 | digit(28) << 16
    };
    a == b || as_in_nas(a) == b || a == as_in_nas(b)
}

/// What a record is filed under. The value of `id` is stored on disk and shared with peers.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    /// The top nibble is 1 to 3 for an IMSI on each [`System`], 4 to 6 for a temporary identity,
    /// and 8 or 9 for a serial number on EPS or 5GS.
    pub(crate) id: u64,
    pub node: Node,
}

impl Key {
    #[inline]
    pub fn imsi(system: System, imsi: Imsi) -> Self {
        Self { id: (system as u64 + 1) << TAG_SHIFT | imsi.nibbles() & VALUE, node: Node::ANY }
    }

    /// The key of a TLLI, an S-TMSI or a 5G-S-TMSI, by `system`.
    #[inline]
    pub fn temporary(system: System, value: u64, node: Node) -> Self {
        Self { id: (system as u64 + 4) << TAG_SHIFT | value & VALUE, node }
    }

    /// The key of an S1 or N2 record whose IMSI is unknown. It stays as temporary identities change.
    #[inline]
    pub fn anonymous(system: System, serial: u64) -> Self {
        Self { id: (system as u64 + 7) << TAG_SHIFT | serial & VALUE, node: Node::ANY }
    }

    /// The key of a temporary identity; none for an IMSI.
    pub fn of_temporary(identity: Identity, node: Node) -> Option<Self> {
        let value = match identity {
            Identity::Imsi(_) => return None,
            Identity::Tlli(tlli) => tlli.into(),
            Identity::STmsi(id) | Identity::FiveGSTmsi(id) => id,
        };
        Some(Self::temporary(identity.system()?, value, node))
    }

    /// The key whose [`Self::id`] was stored, if the value is one.
    pub fn from_id(id: u64, node: Node) -> Option<Self> {
        let valid = match id >> TAG_SHIFT {
            1..=3 => node == Node::ANY && Imsi::from_nibbles(id).is_some(),
            tag @ 4..=6 => (id & VALUE) >> (8 * tag) == 0,
            8 | 9 => node == Node::ANY,
            _ => false,
        };
        valid.then_some(Self { id, node })
    }

    #[inline]
    pub fn id(self) -> u64 {
        self.id
    }

    #[inline]
    pub fn is_imsi(self) -> bool {
        self.id >> TAG_SHIFT < 4
    }

    #[inline]
    pub fn is_temporary(self) -> bool {
        (4..=6).contains(&(self.id >> TAG_SHIFT))
    }

    #[inline]
    pub fn is_tlli(self) -> bool {
        self.id >> TAG_SHIFT == 4
    }

    #[inline]
    pub fn is_anonymous(self) -> bool {
        self.id >> TAG_SHIFT > 6
    }

    #[inline]
    pub fn system(self) -> System {
        const BY_TAG: [System; 16] = {
            let mut systems = [System::FiveGs; _];
            (systems[1], systems[4]) = (System::Gprs, System::Gprs);
            (systems[2], systems[5], systems[8]) = (System::Eps, System::Eps, System::Eps);
            systems
        };
        BY_TAG[(self.id >> TAG_SHIFT) as usize]
    }

    #[inline]
    pub fn as_imsi(self) -> Option<Imsi> {
        self.is_imsi().then(|| Imsi::from_valid(self.id))
    }

    /// An anonymous key has none: see `Record::named`.
    pub fn identity(self) -> Identity {
        match (self.as_imsi(), self.system()) {
            (Some(imsi), _) => Identity::Imsi(imsi),
            (None, System::Gprs) => Identity::Tlli(self.id as u32),
            (None, System::Eps) => Identity::STmsi(self.id & VALUE),
            (None, System::FiveGs) => Identity::FiveGSTmsi(self.id & VALUE),
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_anonymous() {
            return write!(f, "{}:anonymous-{:x}", self.system().name(), self.id & VALUE);
        }
        write!(f, "{}:{}@{:x}", self.system().name(), self.identity(), self.node.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn identities_read_back_as_written() {
        for text in [
            "imsi-001010000000001",
            "imsi-000000",
            "imsi-999999999999999",
            "tlli-0000000a",
            "s-tmsi-01c0000001",
            "5g-s-tmsi-ffffc0000001",
        ] {
            let identity: Identity = text.parse().unwrap();
            let key = match identity {
                Identity::Imsi(imsi) => Key::imsi(System::Eps, imsi),
                other => Key::of_temporary(other, Node(7)).unwrap(),
            };
            assert_eq!(Key::from_id(key.id(), key.node).unwrap().identity().to_string(), text);
        }
        assert_eq!("P-TMSI-0x00000001".parse(), Ok(Identity::Tlli(0xc000_0001)));
    }

    #[test]
    fn the_paging_index_is_the_imsi_mod_1024() {
        for number in [310_410_123_456_789_u64, 262_010_000_001_023, 123_456] {
            let imsi: Imsi = number.to_string().parse().unwrap();
            assert_eq!(u64::from(imsi.paging_index()), number % 1024);
        }
    }

    #[test]
    fn an_mnc_of_three_digits_is_the_same_in_either_order() {
        // 310-410, in S1AP and in NAS.
        assert!(same_core_pool(0x13_4001_0002, 0x13_0014_0002));
        assert!(!same_core_pool(0x13_4001_0002, 0x13_0014_0003));
    }

    #[test]
    fn bad_identities_are_refused() {
        for text in [
            "",
            "imsi-12345",
            "imsi-1234567890123456",
            "imsi-00101a",
            "tlli-1",
            "tlli-+0000001",
            "guti-1",
        ] {
            assert!(text.parse::<Identity>().is_err(), "{text}");
        }
        assert_eq!(Imsi::from_nibbles(0xffff_ffff_f1a1_1111), None);
        assert_eq!(Imsi::from_nibbles(0xffff_ffff_1f11_1111), None);
        assert_eq!(Key::from_id(4 << 60 | 1 << 32, Node::ANY), None);
    }
}
