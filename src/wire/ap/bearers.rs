//! The core's uplink tunnels, in the E-RAB lists of S1AP and the PDU session lists of NGAP.

use super::pdu::Pdu;
use super::protocol::Field;
use super::sequence::{extensions, skip_sequence};
use super::setup::skip_slice;
use crate::types::{Tunnel, Tunnels};
use crate::wire::bit_reader::{BitError, BitReader};
use crate::wire::{Octets, aper};

/// The lists that a core message may have. It has one at most.
const LISTS: [Field; 5] = [
    Field::ContextBearers,
    Field::SwitchedBearers,
    Field::AddedBearers,
    Field::HandoverBearers,
    Field::ModifiedBearers,
];
const TRANSPORT_INFORMATION: usize = 185;
const UL_NGU_UP_TNL_INFORMATION: u16 = 139;
const UL_NGU_UP_TNL_MODIFY_LIST: u16 = 140;

/// What a message's list of bearers says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bearers<'a> {
    pub list: Option<Field>,
    /// The first two.
    pub tunnels: Tunnels,
    /// A fixed hash of the first tunnel's address.
    pub gateway: u32,
    /// The first NAS PDU in an S1 context setup.
    pub nas: Option<&'a [u8]>,
    /// Whether there may be another NAS PDU than `nas`.
    pub hides_nas: bool,
}

impl<'a> Bearers<'a> {
    #[inline(always)]
    pub fn of(pdu: &Pdu<'a>) -> Self {
        if pdu.has(Field::ContextBearers) {
            Self::of_context(pdu)
        } else if pdu.has_any(LISTS) {
            Self::of_other(pdu)
        } else {
            Self::default()
        }
    }

    #[inline(never)]
    fn of_context(pdu: &Pdu<'a>) -> Self {
        Self::of_list(pdu, Field::ContextBearers)
    }

    #[inline(never)]
    fn of_other(pdu: &Pdu<'a>) -> Self {
        LISTS
            .into_iter()
            .find(|&list| pdu.has(list))
            .map(|list| Self::of_list(pdu, list))
            .unwrap_or_default()
    }

    #[inline(always)]
    fn of_list(pdu: &Pdu<'a>, list: Field) -> Self {
        let (mut bearers, value) =
            (Self { list: Some(list), ..Self::default() }, pdu.get(list).unwrap_or_default());
        if pdu.protocol.is_ngap() {
            bearers.read_sessions(list, value);
        } else {
            let whole = bearers.read_e_rabs(list, value).is_some();
            bearers.hides_nas |= !whole && list == Field::ContextBearers;
        }
        bearers
    }

    /// Takes the Transport Layer Address that starts `bit` into `octets`, and the TEID behind it.
    /// Gives what follows.
    #[inline(always)]
    fn read_tunnel(&mut self, octets: &'a [u8], bit: usize) -> Option<&'a [u8]> {
        let (mut rest, bit) = (Octets(octets.get(bit / 8..)?), bit % 8);
        // An extension bit, and the number of bits less one.
        let size = usize::from(rest.u16()? << bit >> 7) + 1;
        let mix = |hash: u32, word| {
            (hash.rotate_left(13) ^ u32::from_be_bytes(word)).wrapping_mul(0x9e37_79b1)
        };
        let gateway = if size == 32 {
            mix(0, rest.array()?)
        } else {
            let address = rest.take(size.div_ceil(8)).filter(|_| size <= 160)?;
            address.as_chunks().0.iter().copied().fold(0, mix)
        };
        let teid = rest.u32()?;
        if let Some(tunnel) = Tunnel::new(gateway, teid) {
            if self.tunnels.is_empty() {
                self.gateway = gateway;
            }
            self.tunnels.push(tunnel);
        }
        Some(rest.0)
    }

    #[inline(always)]
    fn read_e_rabs(&mut self, list: Field, value: &'a [u8]) -> Option<()> {
        const HAS_NAS: u8 = 0x40;
        let mut items = Octets(value);
        for _ in 0..usize::from(items.u8()?) + 1 {
            items.take(3)?;
            let item = aper::take_short(&mut items)?;
            // An item starts with its preamble and the five bits of its E-RAB id.
            match list {
                Field::ContextBearers => {
                    let after_tunnel = match item {
                        [_, 0, _qci, ..0x40, ..] => self.read_tunnel(item, 32),
                        _ => self.read_tunnel(item, after_qos(item, 8).ok()?.position()),
                    };
                    let mut rest = Octets(after_tunnel?);
                    if item[0] & HAS_NAS != 0 {
                        self.hides_nas |= self.nas.is_some();
                        self.nas = self.nas.or(Some(aper::take_short(&mut rest)?));
                    }
                }
                Field::AddedBearers => {
                    _ = self.read_tunnel(item, after_qos(item, 7).ok()?.position())?
                }
                Field::ModifiedBearers => {
                    if let Some(transport) = transport_information(item).ok()? {
                        self.read_tunnel(transport, 1)?;
                    }
                }
                _ => _ = self.read_tunnel(item, 7)?,
            }
        }
        Some(())
    }

    #[inline(always)]
    fn read_sessions(&mut self, list: Field, value: &'a [u8]) -> Option<()> {
        let may_have_nas = !matches!(list, Field::HandoverBearers | Field::SwitchedBearers);
        let has_slice = !matches!(list, Field::ModifiedBearers | Field::SwitchedBearers);
        let mut items = Octets(value);
        for _ in 0..usize::from(items.u8()?) + 1 {
            let [preamble, _session] = items.array()?;
            if may_have_nas && preamble & 0x40 != 0 {
                aper::take_short(&mut items)?;
            }
            match items.0.first()? {
                _ if !has_slice => {}
                // An SST, perhaps with an SD, and no extension.
                first if first & 0xa0 == 0 => {
                    _ = items.take(if first & 0x40 == 0 { 2 } else { 5 })?
                }
                _ => skip_bits(&mut items, skip_slice)?,
            }
            let transfer = aper::take_short(&mut items)?;
            self.read_transfer(list, transfer);
            let has_extensions = preamble & if may_have_nas { 0x20 } else { 0x40 } != 0;
            if has_extensions || preamble >= 0x80 {
                skip_bits(&mut items, |bits| {
                    extensions(bits, has_extensions, preamble >= 0x80, |_, _| {})
                })?;
            }
        }
        Some(())
    }

    /// A UP Transport Layer Information has three bits before its address.
    #[inline(always)]
    fn read_transfer(&mut self, list: Field, transfer: &'a [u8]) -> Option<()> {
        if list == Field::SwitchedBearers {
            let has_gtp_tunnel = transfer.first()? & 0x48 == 0x40;
            return has_gtp_tunnel.then(|| self.read_tunnel(transfer, 7))?.map(drop);
        }
        let mut ies = Octets(transfer.get(1..)?);
        for _ in 0..ies.u16()? {
            let (id, _criticality, value) = (ies.u16()?, ies.u8()?, aper::take_short(&mut ies)?);
            match (id, value.first()?) {
                (UL_NGU_UP_TNL_INFORMATION, ..0x80) => return self.read_tunnel(value, 3).map(drop),
                (UL_NGU_UP_TNL_MODIFY_LIST, first) if first & 0x08 == 0 => {
                    return self.read_tunnel(value, 7).map(drop);
                }
                _ => {}
            }
        }
        None
    }
}

#[cold]
fn skip_bits(
    octets: &mut Octets<'_>,
    skip: impl FnOnce(&mut BitReader<'_>) -> Result<(), BitError>,
) -> Option<()> {
    let mut bits = BitReader::aligned(octets.0);
    skip(&mut bits).ok()?;
    octets.take(bits.position().div_ceil(8)).map(drop)
}

/// A reader that stands behind the E-RAB Level QoS Parameters, which start `bit` into the item.
#[cold]
fn after_qos(item: &[u8], bit: usize) -> Result<BitReader<'_>, BitError> {
    let mut bits = BitReader::aligned(item);
    bits.skip(bit)?;
    let (extended, mut present) = (bits.bit()?, bits.presence(2)?);
    let _qci = bits.octets(1)?;
    skip_sequence(&mut bits, |priority| priority.skip(6))?;
    if present.take() {
        let skip_rate = |bits: &mut BitReader<'_>| {
            bits.bits(3).and_then(|len| bits.octets(len as usize + 1).map(drop))
        };
        skip_sequence(&mut bits, |rates| (0..4).try_for_each(|_| skip_rate(rates)))?;
    }
    extensions(&mut bits, present.take(), extended, |_, _| {})?;
    Ok(bits)
}

/// TS 36.413 9.1.3.3: an E-RAB that moves to another gateway has its new tunnel in an extension.
fn transport_information(item: &[u8]) -> Result<Option<&[u8]>, BitError> {
    let (mut bits, mut found) = (after_qos(item, 7)?, None);
    bits.skip_open_type()?;
    extensions(&mut bits, item[0] & 0x40 != 0, false, |id, value| {
        found = found.or((id == TRANSPORT_INFORMATION).then_some(value));
    })?;
    Ok(found)
}
