//! The reader of state files, and of the records behind their checksums.

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    for change in capcache::control::state::read_any(file) {
        // What is loaded goes to a table by its key, and is written again from there.
        let key = change.key();
        assert_eq!(capcache::types::Key::from_id(key.id(), key.node), Some(key));
    }
});
