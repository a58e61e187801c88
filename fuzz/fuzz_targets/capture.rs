//! The capture reader: any file ends in frames, and perhaps an error.

#![no_main]

use capcache::capture::Capture;
use std::io::Cursor;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(mut capture) = Capture::new(Cursor::new(file.to_vec())) else {
        return;
    };
    let mut last = 0;
    while let Ok(Some(frame)) = capture.next_frame() {
        assert!(frame.number > last);
        last = frame.number;
    }
    assert!(capture.tally().frames >= last);
});
