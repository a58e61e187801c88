//! The reader of pasted capabilities: any text ends in octets or an error on one of its lines.

#![no_main]

use capcache::decode;
use capcache::exchange::paste;
use capcache::types::Kind;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for kind in [Kind::Gprs, Kind::Eps, Kind::FiveGs, Kind::EpsNbIot] {
        let _ = paste::one(kind, text);
        match paste::all(kind, text) {
            Err(error) => assert!(error.line < text.lines().count()),
            Ok(found) => {
                for octets in found {
                    decode::explain(kind, &octets);
                    let plain: String = octets.iter().map(|octet| format!("{octet:02x}")).collect();
                    assert_eq!(paste::one(kind, &plain), Ok(octets));
                }
            }
        }
    }
});
