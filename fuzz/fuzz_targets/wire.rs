//! Every parser of `wire`, each given the whole input, so that none waits behind the layers above it.

#![no_main]

use capcache::memory::widest;
use capcache::types::System;
use capcache::wire::ap::{Addition, Field, NGAP, Pdu, Protocol, Role, S1AP, values};
use capcache::wire::aper::Scratch;
use capcache::wire::bssgp;
use capcache::wire::gmm::Gmm;
use capcache::wire::ip::Packet;
use capcache::wire::nas::Nas;
use capcache::wire::plain_request::PlainRequest;
use capcache::wire::sctp::Sctp;
use capcache::wire::udp::Datagram;
use std::hint::black_box;

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    frame(octets);
    sctp(octets);
    black_box(bssgp::Pdu::parse(octets));
    for uplink in [true, false] {
        black_box(Gmm::parse(octets, uplink, &mut Default::default()));
        for null_cipher in [None, Some(true), Some(false)] {
            black_box(Nas::parse(System::Eps, octets, uplink, null_cipher));
            black_box(Nas::parse(System::FiveGs, octets, uplink, null_cipher));
        }
    }
    for protocol in [&S1AP, &NGAP] {
        pdu(protocol, octets);
        value(protocol, octets);
    }
});

/// A reply is a sound datagram between the same two ends, and the fast path agrees with the general one.
fn frame(octets: &[u8]) {
    let plain = PlainRequest::parse(octets);
    let by_vectors =
        widest(|wide| PlainRequest::with_intact(wide, octets, |found| Some(found.path())));
    assert_eq!(by_vectors, plain.filter(PlainRequest::is_intact).map(|found| found.path()));
    let Some(packet) = Packet::parse(octets) else {
        return assert!(plain.is_none());
    };
    sctp(packet.payload);
    let Some(datagram) = Datagram::parse(&packet) else {
        return assert!(plain.is_none());
    };
    let intact = packet.header_is_intact() && datagram.is_intact(&packet);
    if let Some(plain) = plain {
        assert_eq!((plain.addresses(), plain.is_intact()), (packet.addresses(), intact));
        assert_eq!(bssgp::Pdu::parse(datagram.payload()).is_some(), plain.is_of_a_cell());
    }
    let mut reply = Vec::new();
    datagram.write_reply(&packet, b"odd", &mut reply);
    let back = Packet::parse(&reply).unwrap();
    let [from, to] = packet.addresses();
    assert_eq!((back.addresses(), back.vlans), ([to, from], packet.vlans));
    let answer = Datagram::parse(&back).unwrap();
    assert!(back.header_is_intact() && answer.is_intact(&back) && answer.payload() == b"odd");
}

fn sctp(octets: &[u8]) {
    let Some(packet) = Sctp::parse(octets) else {
        return;
    };
    black_box(packet.is_intact());
    for chunk in packet.chunks() {
        black_box((chunk.data(), chunk.first_word(), chunk.tag_is_reflected()));
    }
}

/// A capability that is added is found again, in a PDU of the length that was promised.
fn pdu(protocol: &Protocol, octets: &[u8]) {
    let mut room = vec![0; 3 * octets.len()];
    let Some(pdu) = Pdu::parse(protocol, octets, &mut Scratch(&mut room)) else {
        return;
    };
    if !pdu.is_whole || pdu.has(Field::Radio) {
        return;
    }
    // Sizes on both sides of each form of length.
    let capability = vec![7; [1, 100, 16_300, 16_384][octets.len() % 4]];
    let (addition, mut grown) = (Addition::String(&capability), Vec::new());
    if pdu.write_with(protocol, Role::ContextSetup, &addition, &mut grown).is_some() {
        assert_eq!(grown.len(), pdu.len_with(&addition));
        let mut room = vec![0; 3 * grown.len()];
        let mut scratch = Scratch(&mut room);
        let again = Pdu::parse(protocol, &grown, &mut scratch).unwrap();
        assert!(again.is_whole);
        assert_eq!(again.string(Field::Radio, &mut scratch), Some(&capability[..]));
    }
}

fn value(protocol: &Protocol, octets: &[u8]) {
    let mut room = vec![0; 2 * octets.len()];
    black_box(values::paging_parts(octets, &mut Scratch(&mut room)));
    black_box((
        values::ue_id(octets, octets.len() > 3),
        values::masked_imeisv(octets),
        values::voice_supported(octets),
    ));
    black_box(values::bearer_nas(octets, |_| {}));
    black_box((
        protocol.s_tmsi(octets),
        protocol.paging_identity(octets),
        protocol.core_node(octets),
    ));
    black_box((
        protocol.security(octets),
        protocol.eutra_tac(octets),
        protocol.peek_ran_id(octets),
    ));
    let _ = protocol.nb_iot_tacs(octets, |_| {});
    let _ = protocol.reset_list(octets, |_, _| {});
}
