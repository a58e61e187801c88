//! The decoder of each kind, and the reader of QMC IEs. The first octet picks the kind.

#![no_main]

use capcache::decode::{describe, normal_form};
use capcache::exchange::wireshark;
use capcache::types::Kind;
use capcache::wire::qmc::{self, QmcVersion};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, octets)) = input.split_first() else {
        return;
    };
    match Kind::ALL.get(usize::from(choice % 32)) {
        Some(&kind) => capability(kind, octets),
        None => configurations(choice, octets),
    }
});

fn capability(kind: Kind, octets: &[u8]) {
    let summary = describe(kind, octets);
    assert_eq!(summary, describe(kind, &normal_form(kind, octets)));
    summary.to_string();
    let _ = wireshark::write(std::io::sink(), [(kind, octets)]);
}

/// What is accepted can be decoded later, and giving it again changes nothing.
fn configurations(choice: u8, value: &[u8]) {
    let versions = [QmcVersion::V17_0, QmcVersion::V17_1, QmcVersion::V17_5];
    let merge = |stored: &[u8], out: &mut Vec<u8>| match versions.get(usize::from(choice % 4)) {
        Some(&version) => qmc::merge(stored, value, version, out).is_ok(),
        None => qmc::merge_trace(stored, value, out) == Ok(true),
    };
    let (mut once, mut twice) = (Vec::new(), Vec::new());
    if merge(&[], &mut once) {
        assert_eq!(describe(Kind::QmcConfig, &once).error, None);
        assert!(merge(&once, &mut twice));
        assert_eq!(once, twice);
    }
    let _ = qmc::deactivate(&once, value, &mut twice);
}
