//! The reader of import files: what it accepts reads the same after it is written in either format.

#![no_main]

use capcache::exchange::{Entry, Format, Reader, Writer};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let entries: Vec<Entry> = Reader::new(file).take(1000).flatten().collect();
    for format in [Format::JsonLines, Format::Csv] {
        let mut writer = Writer::new(Vec::new(), format);
        for entry in &entries {
            writer.write_entry(entry).unwrap();
        }
        let written = writer.finish().unwrap();
        let again: Vec<Entry> = Reader::new(&written[..]).map(Result::unwrap).collect();
        assert_eq!(flat(&again), flat(&entries));
    }
});

/// CSV has a row for each capability, and JSON sorts them.
fn flat(entries: &[Entry]) -> Vec<impl Ord + std::fmt::Debug> {
    let rows = entries.iter().flat_map(|entry| {
        let capabilities = entry.capabilities.iter();
        capabilities.map(|capability| (entry.imsi, entry.imeisv, capability))
    });
    let mut rows: Vec<_> = rows.collect();
    rows.sort();
    rows
}
