//! Every parser of `wire`, each given the whole input, so that none waits behind the layers above it.

#![no_main]

use capcache::memory::{CrcInstruction, widest};
use capcache::types::System;
use capcache::wire::ap::bearers::Bearers;
use capcache::wire::ap::{Edit, Field, NGAP, Pdu, Protocol, Rewrite, Role, S1AP, Value};
use capcache::wire::ap::{inactive, setup, values};
use capcache::wire::aper::Scratch;
use capcache::wire::bssgp;
use capcache::wire::gmm::Gmm;
use capcache::wire::ip::Packet;
use capcache::wire::ip_writer::Shape;
use capcache::wire::nas::{self, Nas};
use capcache::wire::plain_request::{PlainRequest, PlainUnitdata};
use capcache::wire::plain_sctp::PlainSctp;
use capcache::wire::sctp::{Sctp, chunk};
use capcache::wire::udp::Datagram;
use std::hint::black_box;

libfuzzer_sys::fuzz_target!(|octets: &[u8]| {
    frame(octets);
    plain_sctp(octets);
    sctp(octets);
    black_box(bssgp::Pdu::parse(octets));
    for uplink in [true, false] {
        black_box(Gmm::parse(octets, uplink, &mut Default::default()));
    }
    for protocol in [&S1AP, &NGAP] {
        nas(protocol.system, octets);
        pdu(protocol, octets);
        value(protocol, octets);
    }
});

/// A reply is a sound datagram between the same two ends, and the fast path agrees with the general one.
fn frame(octets: &[u8]) {
    let (plain, unitdata) = (PlainRequest::parse(octets), PlainUnitdata::parse(octets));
    let by_vectors =
        widest(|wide| PlainRequest::with_intact(wide, octets, |found| Some(found.path())));
    assert_eq!(by_vectors, plain.filter(PlainRequest::is_intact).map(|found| found.path()));
    let Some(packet) = Packet::parse(octets) else {
        return assert!(plain.is_none() && unitdata.is_none());
    };
    sctp(packet.payload);
    let Some(datagram) = Datagram::parse(&packet) else {
        return assert!(plain.is_none() && unitdata.is_none());
    };
    let intact = packet.header_is_intact() && datagram.is_intact(&packet);
    if let Some(plain) = plain {
        assert_eq!((plain.addresses(), plain.is_intact()), (packet.addresses(), intact));
        assert_eq!(bssgp::Pdu::parse(datagram.payload()).is_some(), plain.is_of_a_cell());
    }
    if let Some(found) = unitdata {
        assert_eq!((found.addresses(), found.vlans()), (packet.addresses(), packet.vlans));
        assert_eq!((found.ports(), found.payload()), (datagram.ports, datagram.payload()));
        assert_eq!(found.is_intact(), intact);
    }
    let mut reply = Vec::new();
    datagram.write_reply(&packet, b"odd", &mut reply);
    let back = Packet::parse(&reply).unwrap();
    let [from, to] = packet.addresses();
    assert_eq!((back.addresses(), back.vlans), ([to, from], packet.vlans));
    let answer = Datagram::parse(&back).unwrap();
    assert!(back.header_is_intact() && answer.is_intact(&back) && answer.payload() == b"odd");
}

/// The short way reads what the general one does.
fn plain_sctp(octets: &[u8]) {
    let Some(mut plain) = PlainSctp::parse(octets) else {
        return;
    };
    let packet = Packet::parse(octets).unwrap();
    let sctp = Sctp::parse(packet.payload).unwrap();
    assert_eq!(
        (packet.fragment, packet.vlans, packet.v4_addresses()),
        (None, plain.vlans, Some(plain.addresses()))
    );
    assert_eq!((sctp.ports_and_tag(), &sctp.whole[12..]), (plain.ports_and_tag(), plain.chunks));
    assert_eq!(plain.header_is_intact(), packet.header_is_intact());
    assert!(CrcInstruction::detect().is_none_or(|crc| plain.crc_is_right(crc) == sctp.is_intact()));
    let lengths = |shape: Shape| (shape.headers(), shape.payload(), shape.room(1500));
    assert_eq!(Shape::of_sctp(octets).map(lengths), Some(lengths(Shape::of(&packet))));

    let mut chunks = sctp.chunks();
    if let Some((acknowledged, window)) = plain.take_sack() {
        let sack = chunks.next().unwrap();
        assert_eq!(
            (sack.kind, sack.first_word(), sack.window()),
            (chunk::SACK, Some(acknowledged), Some(window))
        );
    }
    if let Some(data) = plain.only_data() {
        let general = chunks.next().unwrap().data().unwrap();
        assert_eq!(
            (data.offsets_in(octets), data.payload),
            (general.offsets_in(octets), general.payload)
        );
        assert_eq!((data.protocol(), chunks.remaining()), (general.protocol(), 0));
    }
}

/// The short ways read what the general one does.
fn nas(system: System, octets: &[u8]) {
    let (header, request) =
        (nas::security_header(system, octets), nas::service_request(system, octets));
    if let Some((request, count)) = request {
        assert_eq!(nas::parse(system, octets, true, None), Nas::Request(request));
        assert_eq!(count, header.count);
        // The engine looks no further at such a request.
        assert!(request.procedure == nas::Procedure::Other && !request.capability_update);
    }
    for null_cipher in [None, Some(true), Some(false)] {
        let both = [true, false].map(|uplink| nas::parse(system, octets, uplink, null_cipher));
        if let Some(opaque) = nas::opaque(system, octets, null_cipher) {
            assert_eq!((opaque, both), (header, [Nas::Unreadable; 2]));
            assert!(opaque.is_ciphered);
        }
    }
}

fn sctp(octets: &[u8]) {
    let Some(packet) = Sctp::parse(octets) else {
        return;
    };
    black_box(packet.is_intact());
    for chunk in packet.chunks() {
        black_box((chunk.data(), chunk.first_word(), chunk.tag_is_reflected()));
        black_box((chunk.window(), chunk.addresses().count()));
    }
}

/// A capability that is added is found again, in a PDU of the length that was promised.
fn pdu(protocol: &'static Protocol, octets: &[u8]) {
    let (mut room, mut start) = (vec![0; 3 * octets.len()], Pdu::unread(protocol, octets));
    start.read_start();
    black_box(Pdu::leading_ids(protocol, octets));
    let Some(pdu) = Pdu::parse(protocol, octets, &mut Scratch(&mut room)) else {
        return;
    };
    black_box(Bearers::of(&pdu));
    if pdu.is_whole && pdu.is_short() {
        assert_eq!(start.ran_id(), pdu.ran_id());
    }
    if !pdu.is_whole || pdu.has(Field::Radio) {
        return;
    }
    // Sizes on both sides of each form of length.
    let capability = vec![7; [1, 100, 16_300, 16_384][octets.len() % 4]];
    let edits =
        [Edit { place: protocol.place(Role::ContextSetup), value: Value::String(&capability) }];
    if let Some(rewrite) = Rewrite::new(&pdu, &edits) {
        let mut grown = Vec::new();
        rewrite.write(false, &mut grown);
        assert_eq!(grown.len(), rewrite.octets());
        let mut room = vec![0; 3 * grown.len()];
        let mut scratch = Scratch(&mut room);
        let again = Pdu::parse(protocol, &grown, &mut scratch).unwrap();
        assert!(again.is_whole);
        assert_eq!(again.string(Field::Radio, &mut scratch), Some(&capability[..]));
    }
}

fn value(protocol: &Protocol, octets: &[u8]) {
    let mut room = vec![0; 2 * octets.len()];
    let parts = values::paging_parts(octets, &mut Scratch(&mut room));
    if let Some(nr) = values::paging_nr_alone(octets) {
        assert_eq!(parts, Some([Some(nr), None, None]));
    }
    black_box((
        values::ue_id(octets, octets.len() > 3),
        values::masked_imeisv(octets),
        values::voice_supported(octets),
    ));
    black_box((
        values::s_tmsi(protocol, octets),
        values::paging_identity(protocol, octets),
        values::core_node(protocol, octets),
    ));
    black_box((
        values::security(protocol, octets),
        values::location(protocol, octets),
        values::cause(protocol, octets),
    ));
    black_box((values::paging_index(octets), values::first_paging_area(protocol, octets)));
    black_box(inactive::add_paging_capability(
        octets,
        &Value::Paging(&[Some(b"paging"), None, None]),
        &mut Vec::new(),
    ));
    let _ = setup::supported_areas(protocol, octets, |_, _| {});
    let _ = setup::served_core_nodes(protocol, octets, 64);
    let _ = setup::reset_list(protocol, octets, |_, _| {});
}
