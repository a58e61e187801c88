//! The parsers and writers.

use capcache::load::gb::{Gb, Verdict};
use capcache::load::{Population, Script, Side};
use capcache::memory::crc32c_update;
use capcache::types::{CAPABILITY_ROOM, Imsi, Prepared, System};
use capcache::wire::ap::{Edit, Field, NGAP, Pdu, Protocol, Rewrite, Role, S1AP, Value};
use capcache::wire::aper::{self, Scratch};

use capcache::wire::gmm::{Carried, Gmm};
use capcache::wire::nas::{self, Nas};
use capcache::wire::plain_request::{PlainRequest, answer_in_place, answer_sum};
use capcache::wire::{bssgp, ip::Packet, sctp::Sctp, udp::Datagram};
use criterion::{Criterion, Throughput};
use std::hint::black_box;

/// Measures `work`, which must give true.
pub fn measure(criterion: &mut Criterion, name: &str, mut work: impl FnMut() -> bool) {
    criterion.bench_function(name, |bencher| {
        bencher.iter(|| assert!(work(), "{name} gave a wrong result"))
    });
}

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).expect("the samples are hexadecimal")
}

fn ns(frame: &[u8]) -> Option<bssgp::Pdu<'_>> {
    bssgp::Pdu::parse(Datagram::parse(&Packet::parse(frame)?)?.payload())
}

pub fn gb(criterion: &mut Criterion) {
    let mut gb = Gb::new(Population::new(1, 32), Script::Teach, 0);
    let (request, lesson) = (gb.request(0), gb.unitdata(0, 0).to_vec());
    let taught = ns(&lesson).and_then(|pdu| pdu.imsi.zip(pdu.capability));
    let (imsi, capability): (Imsi, _) = taught.expect("the lesson has an IMSI and a capability");
    measure(criterion, "parse/ip_udp", || {
        Packet::parse(black_box(&lesson)).is_some_and(|packet| {
            Datagram::parse(&packet).is_some_and(|datagram| datagram.is_intact(&packet))
        })
    });
    measure(criterion, "parse/bssgp", || {
        ns(black_box(&lesson)).is_some_and(|pdu| pdu.imsi == Some(imsi))
    });
    measure(criterion, "parse/plain_request", || {
        PlainRequest::parse(black_box(&request)).is_some_and(|request| request.is_intact())
    });
    let attach = octets(
        "01c001 0801 02e5e0 71 0000 080910100000000010 00f110000101 051122334455 5802e0e0 000000",
    );
    measure(criterion, "parse/gmm", || {
        matches!(Gmm::parse(black_box(&attach), true, &mut Carried::default()), Gmm::Request(_))
    });

    let (mut padded, mut room) = ([0; CAPABILITY_ROOM], [0; 256]);
    padded[..capability.len()].copy_from_slice(capability);
    let prepared =
        Prepared { octets: &padded, len: &(capability.len() as u8), sum: &answer_sum(capability) };
    measure(criterion, "answer/in_place_and_check", || {
        room[..request.len()].copy_from_slice(black_box(&request));
        answer_in_place(&mut room, 14, imsi, prepared)
            .is_some_and(|len| gb.check(Side::Ran, &room[..len]).0 == Verdict::Answered)
    });
}

/// An initiating message with these IEs.
fn pdu(procedure: u8, ies: &[(u8, &[u8])]) -> Vec<u8> {
    let mut body = vec![0, 0, ies.len() as u8];
    for (id, value) in ies {
        body.extend([0, *id, 0]);
        aper::put_string(&mut body, value);
    }
    let mut pdu = vec![0, procedure, 0];
    aper::put_string(&mut pdu, &body);
    pdu
}

fn messages(
    criterion: &mut Criterion,
    name: &str,
    protocol: &'static Protocol,
    [core, ran, radio, indication, setup]: [u8; 5],
) {
    let (capability, mut value, mut out) = (vec![7; 2048], Vec::new(), Vec::new());
    aper::put_string(&mut value, &capability);
    let ids: [(u8, &[u8]); 2] = [(core, &[0, 1]), (ran, &[0, 2])];
    let indication = pdu(indication, &[ids[0], ids[1], (radio, &value)]);
    measure(criterion, &format!("parse/{name}"), || {
        let scratch = &mut Scratch(&mut []);
        Pdu::parse(protocol, black_box(&indication), scratch)
            .and_then(|pdu| pdu.string(Field::Radio, scratch))
            .is_some_and(|found| found.len() == capability.len())
    });
    let (bare, enriched) = (pdu(setup, &ids), pdu(setup, &[ids[0], ids[1], (radio, &value)]));
    measure(criterion, &format!("enrich/{name}"), || {
        out.clear();
        let pdu = Pdu::parse(protocol, black_box(&bare), &mut Scratch(&mut []));
        let edits =
            [Edit { place: protocol.place(Role::ContextSetup), value: Value::String(&capability) }];
        pdu.and_then(|pdu| Rewrite::new(&pdu, &edits)?.write(false, &mut out));
        out.len() == enriched.len() && out.ends_with(&value)
    });
}

pub fn sctp(criterion: &mut Criterion) {
    let mut packet = octets(
        "8e3c8e3c 00000001 00000000 03000010 00000001 00001000 00000000 00030014 00000002 00010000 00000012 000c4000",
    );
    capcache::wire::sctp::seal(&mut packet);
    measure(criterion, "parse/sctp", || {
        Sctp::parse(black_box(&packet))
            .is_some_and(|sctp| sctp.is_intact() && sctp.chunks().count() == 2)
    });
    messages(criterion, "s1ap", &S1AP, [0, 8, 74, 22, 9]);
    messages(criterion, "ngap", &NGAP, [10, 85, 117, 44, 14]);
    for (system, request) in [
        (System::Eps, "0748 00 0bf600f110000101c0000001 5802e0e0 a1"),
        (System::FiveGs, "7e0041 02 000bf200f110010041c0000001 2e02e0e0 530102"),
    ] {
        let request = octets(request);
        measure(
            criterion,
            &format!("parse/nas_{}", system.name()),
            || matches!(nas::parse(system, black_box(&request), true, None), Nas::Request(request) if request.capability_update),
        );
    }

    let mut group = criterion.benchmark_group("crc32c");
    for len in [100, 2048] {
        let data = vec![0x5a; len];
        assert_eq!(!crc32c_update(!0, &data), crc32c::crc32c(&data));
        group.throughput(Throughput::Bytes(len as u64));
        group.bench_function(format!("own/{len}"), |bencher| {
            bencher.iter(|| crc32c_update(!0, black_box(&data)))
        });
        group.bench_function(format!("crate/{len}"), |bencher| {
            bencher.iter(|| crc32c::crc32c(black_box(&data)))
        });
    }
}
