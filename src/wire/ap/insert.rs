//! Writes a PDU again with one more IE, at its place in the order (TS 38.413 10.3.6).

use super::values::PAGING_NB_IOT;
use super::{Pdu, Protocol, Role};
use crate::wire::Octets;
use crate::wire::aper::{self, wrapped_len};

const IGNORE: u8 = 0x40;

/// The value of the added IE.
#[derive(Clone, Copy, Debug)]
pub enum Addition<'a> {
    String(&'a [u8]),
    /// NGAP's UE Radio Capability for Paging: NR, E-UTRA and NB-IoT.
    Paging([Option<&'a [u8]>; 3]),
}

impl Addition<'_> {
    fn len(&self) -> usize {
        let string = |octets: Option<&[u8]>| octets.map_or(0, |octets| wrapped_len(octets.len()));
        match *self {
            Self::String(octets) => wrapped_len(octets.len()),
            Self::Paging([nr, eutra, nb_iot]) => {
                1 + string(nr)
                    + string(eutra)
                    + nb_iot.map_or(0, |_| 5 + wrapped_len(string(nb_iot)))
            }
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        match *self {
            Self::String(octets) => aper::put_string(out, octets),
            Self::Paging(parts @ [nr, eutra, nb_iot]) => {
                out.push(
                    parts.iter().fold(0, |bits, part| bits << 1 | u8::from(part.is_some())) << 4,
                );
                [nr, eutra].into_iter().flatten().for_each(|octets| aper::put_string(out, octets));
                if let Some(octets) = nb_iot {
                    let [high, low] = PAGING_NB_IOT.to_be_bytes();
                    out.extend([0, 0, high, low, IGNORE]);
                    aper::wrap(out, wrapped_len(octets.len()), |out| aper::put_string(out, octets));
                }
            }
        }
    }
}

impl Pdu<'_> {
    /// The length that [`Self::write_with`] gives.
    pub fn len_with(&self, addition: &Addition<'_>) -> usize {
        self.head.len() + wrapped_len(self.body_len_with(addition)) + self.trailer.len()
    }

    fn body_len_with(&self, addition: &Addition<'_>) -> usize {
        self.body.len() + 3 + wrapped_len(addition.len())
    }

    /// Appends the PDU with the capability IE of its `role`. Every other octet stays as it was.
    /// None, with nothing written, if an IE is itself fragmented or there is no room in the count.
    pub fn write_with(
        &self,
        protocol: &Protocol,
        role: Role,
        addition: &Addition<'_>,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let place = match role {
            Role::ContextSetup => &protocol.context_setup,
            Role::Check => &protocol.check,
            _ => &protocol.paging,
        };
        let mut rest = Octets(self.body);
        let (preamble, count) = (rest.u8()?, rest.u16()?);
        let (ies, mut after) = (rest.0, rest.0);
        for _ in 0..count {
            let (id, _criticality) = (rest.u16()?, rest.u8()?);
            aper::take_short(&mut rest)?;
            if place.after.get(usize::from(id)) == Some(&true) {
                after = rest.0;
            }
        }
        let [high, low] = count.checked_add(1)?.to_be_bytes();
        out.extend(self.head);
        aper::wrap(out, self.body_len_with(addition), |out| {
            out.extend([preamble, high, low]);
            out.extend_from_slice(&ies[..ies.len() - after.len()]);
            out.extend([(place.id >> 8) as u8, place.id as u8, IGNORE]);
            aper::wrap(out, addition.len(), |out| addition.write(out));
            out.extend_from_slice(after);
        });
        out.extend_from_slice(self.trailer);
        Some(())
    }
}
