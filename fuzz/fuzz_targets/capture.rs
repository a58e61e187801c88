//! The capture reader: any file ends in frames, and perhaps an error.

#![no_main]

use capcache::capture::{Capture, Merge, Sequence};
use std::io::Cursor;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(mut capture) = Capture::new(Cursor::new(file.to_vec())) else {
        return;
    };
    let (mut last, mut count) = (0, 0);
    while let Ok(Some(frame)) = capture.next_frame() {
        assert!(frame.number > last);
        (last, count) = (frame.number, count + 1);
    }
    assert!(capture.tally().frames >= last);

    let path = std::env::temp_dir().join(format!("capcache-fuzz-{}", std::process::id()));
    std::fs::write(&path, file).unwrap();
    let paths = [path.clone(), path];
    let mut merge = Merge::new(&paths, Sequence::ByTime, Box::new(|file| file)).unwrap();
    let mut merged = 0;
    while merge.next_frame().unwrap().is_some() {
        merged += 1;
    }
    assert_eq!(merged, 2 * count);
    std::fs::remove_file(&paths[0]).unwrap();
});
