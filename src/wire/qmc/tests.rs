//! The values were encoded by pycrate, with its types changed to those of each version.

use super::*;

/// A QMCConfigInfo with the references ..01 and ..02, and the encoding of each item alone.
const TWO: [(QmcVersion, &str, [&str; 2]); 3] = [
    (
        QmcVersion::V17_0,
        "041000f11000000144000000010f80c00002011e180000f11000000244000000010f80c000020100026162630e",
        [
            "040000f11000000144000000010f80c00002011e",
            "0c0000f11000000244000000010f80c000020100026162630e",
        ],
    ),
    (
        QmcVersion::V17_1,
        "041000f11000000144000000010f80c0000201786000f11000000244000000010f80c0000201000261626338",
        [
            "040000f11000000144000000010f80c000020178",
            "0c0000f11000000244000000010f80c0000201000261626338",
        ],
    ),
    (
        QmcVersion::V17_5,
        "04480000f11000000144000000010f80c000020178b000f11000000244000000010f80c0000201000261626338",
        [
            "120000f11000000144000000010f80c000020178",
            "160000f11000000244000000010f80c0000201000261626338",
        ],
    ),
];
/// A QMCConfigInfo with another configuration for the reference ..01.
const ONE: &str = "00480000f11000000144000000010f80c000020118";
/// A QMCDeactivation of ..01 and ..09.
const DEACTIVATION: &str = "0400f11000000100f110000009";
const TRACE: &str = "0001020304050607088000f8c0000201";
const TRACE_WITH_QMC: &str = "4001020304050607088000f8c0000201000001064009000002616263200001";

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

fn merged(stored: &[u8], config_info: &[u8], version: QmcVersion) -> Vec<u8> {
    let mut out = vec![0xaa];
    merge(stored, config_info, version, &mut out).unwrap();
    out
}

/// The last octet of each QoE reference.
fn references(stored: &[u8]) -> Vec<u8> {
    configurations(stored).unwrap().map(|stored| stored.key().unwrap()[5]).collect()
}

#[test]
fn each_item_is_stored_as_its_own_encoding() {
    for (version, config_info, items) in TWO {
        let entries =
            items.map(|item| format!("{:02x}{:08x}{item}", version as u8, item.len() / 2));
        assert_eq!(
            hex::encode(merged(&[], &octets(config_info), version)),
            format!("01{}", entries.concat())
        );
    }
}

#[test]
fn a_value_that_the_set_version_does_not_fit_is_read_in_its_own() {
    for (version, config_info, _) in TWO {
        let value = octets(config_info);
        for setting in QmcVersion::NEWEST_FIRST {
            assert_eq!(merged(&[], &value, setting), merged(&[], &value, version));
        }
    }
}

#[test]
fn an_equal_reference_is_replaced_and_deactivated() {
    let two = merged(&[], &octets(TWO[0].1), QmcVersion::V17_0);
    let replaced = merged(&two, &octets(ONE), QmcVersion::V17_5);
    assert_eq!(references(&replaced), [2, 1]);
    let mut out = Vec::new();
    deactivate(&replaced, &octets(DEACTIVATION), &mut out).unwrap();
    assert_eq!(references(&out), [2]);
    deactivate(&merged(&[], &octets(ONE), QmcVersion::V17_5), &octets(DEACTIVATION), &mut out)
        .unwrap();
    assert!(out.is_empty());
}

#[test]
fn the_oldest_go_beyond_sixteen() {
    let (mut stored, mut value) = (Vec::new(), octets(ONE));
    for reference in 0..20 {
        value[8] = reference;
        stored = merged(&stored, &value, QmcVersion::V17_5);
    }
    assert_eq!(references(&stored), (4..20).collect::<Vec<_>>());
}

#[test]
fn what_is_cut_short_is_refused() {
    let value = octets(TWO[2].1);
    for size in 0..value.len() {
        assert!(merge(&[], &value[..size], QmcVersion::V17_5, &mut Vec::new()).is_err());
    }
    let stored = merged(&[], &octets(ONE), QmcVersion::V17_5);
    for size in 2..stored.len() {
        assert_eq!(
            merge(&stored[..size], &value, QmcVersion::V17_5, &mut Vec::new()),
            Err(QmcError::Stored)
        );
    }
}

#[test]
fn a_trace_is_kept_only_with_qmc_and_until_it_is_deactivated() {
    let (mut stored, mut out) = (Vec::new(), Vec::new());
    assert_eq!(merge_trace(&[], &octets(TRACE), &mut stored), Ok(false));
    assert_eq!(merge_trace(&[], &octets(TRACE_WITH_QMC), &mut stored), Ok(true));
    assert!(stored.ends_with(&octets(TRACE_WITH_QMC)));
    deactivate_trace(&stored, &[9; 8], &mut out).unwrap();
    assert_eq!(out, stored);
    deactivate_trace(&stored, &[1, 2, 3, 4, 5, 6, 7, 8], &mut out).unwrap();
    assert!(out.is_empty());
}
