//! Damage and odd files. tests/e2e/test_capture_formats.py compares each format with tshark.

use super::carrier::Carrier;
use super::link::Payload;
use super::{Capture, Error, LinkType, Writer, link_type};
use std::io::{Cursor, Write};
use std::time::Duration;

const FRAME: [u8; 61] = [0x45; 61];

fn classic(count: u64) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new()).unwrap();
    for second in 0..count {
        writer.write(Duration::new(second, 5000), &FRAME).unwrap();
    }
    writer.finish().unwrap()
}

fn block(kind: u32, fields: &[u32], rest: &[u8]) -> Vec<u8> {
    let length = 12 + 4 * fields.len() + rest.len().next_multiple_of(4);
    let words = [&[kind, length as u32], fields].concat();
    let mut block: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
    block.extend(rest);
    block.resize(length - 4, 0);
    block.extend((length as u32).to_be_bytes());
    block
}

/// A big-endian section with one interface whose clock counts 1/1024 s, and two packets.
fn section(link: LinkType) -> Vec<u8> {
    let interface = [u32::from(link.0) << 16, 0, 0x0009_0001, 0x8a00_0000];
    [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 0x0001_0000, !0, !0], &[]),
        block(1, &interface, &[]),
        block(6, &[0, 0, 1536, 61, 61], &FRAME),
        block(3, &[61], &FRAME),
    ]
    .concat()
}

type Seen = Vec<(u64, Duration, Vec<u8>)>;

fn read(file: &[u8]) -> (Seen, Option<Error>) {
    let mut frames = Vec::new();
    let outcome = Capture::new(Cursor::new(file.to_vec())).and_then(|mut capture| {
        while let Some(frame) = capture.next_frame()? {
            frames.push((frame.number, Duration::from_nanos(frame.time), frame.octets.to_vec()));
        }
        Ok(())
    });
    (frames, outcome.err())
}

#[test]
fn a_file_longer_than_the_buffer_reads_back_as_written() {
    let (frames, error) = read(&classic(5000));
    assert!(error.is_none());
    let written = (0..5000).map(|n| (n + 1, Duration::new(n, 5000), FRAME.to_vec()));
    assert_eq!(frames, written.collect::<Seen>());
}

#[test]
fn each_section_has_its_own_interfaces_and_unknown_links_keep_their_numbers() {
    let links = [LinkType::ETHERNET, LinkType(127), LinkType::RAW];
    let (frames, error) = read(&links.map(section).concat());
    assert!(error.is_none());
    let shapes: Vec<_> = frames.iter().map(|f| (f.0, f.2.len())).collect();
    assert_eq!(shapes, [(1, 61), (2, 61), (5, 75), (6, 75)]);
    assert!(frames.iter().all(|f| f.1 == Duration::from_millis(1500)));
}

#[test]
fn a_cut_file_gives_its_whole_frames_and_names_the_place() {
    let file = classic(3);
    let (frames, error) = read(&file[..file.len() - 1]);
    assert_eq!(frames.len(), 2);
    assert_eq!(
        error.unwrap().to_string(),
        "damaged at octet 178, after frame 2: the file ends in the middle of a record"
    );
}

#[test]
fn a_cut_gzip_stream_gives_its_whole_frames() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(&classic(100)).unwrap();
    let file = encoder.finish().unwrap();
    let (frames, error) = read(&file[..file.len() - 40]);
    assert_eq!(frames.len(), 99);
    assert!(matches!(error, Some(Error::Damaged { after: 99, .. })));
}

#[test]
fn no_cut_or_altered_file_panics_or_gains_frames() {
    let mut random = fastrand::Rng::with_seed(1);
    for file in [classic(2), section(LinkType::ETHERNET)] {
        let whole = read(&file).0;
        for at in 0..file.len() {
            let cut = read(&file[..at]).0;
            assert!(cut.len() < whole.len() && whole.starts_with(&cut));
            for value in [0, 0xff, random.u8(..)] {
                let mut altered = file.clone();
                altered[at] = value;
                read(&altered);
            }
        }
    }
}

#[test]
fn no_packet_of_any_link_type_panics() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut carrier = Carrier::new(0);
    let mut wrapped = 0;
    for link in (0..300).map(LinkType) {
        for length in 0..100 {
            let packet: Vec<u8> =
                (0..length).map(|_| [0, 0, 4, 0x45, random.u8(..)][random.usize(..5)]).collect();
            let payload = link_type::payload(link, &packet).map(Payload::without_tunnels);
            wrapped += payload.and_then(|p| carrier.wrap(p)).iter().count();
        }
    }
    assert!(wrapped > 500);
}
