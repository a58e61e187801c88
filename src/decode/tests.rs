//! tests/e2e/test_decode.py has the comparisons with pycrate and tshark.

use super::*;
use crate::types::Kind;
use std::sync::Arc;

/// Made with pycrate: a category 4 device on bands 3 and 20, in transaction `id`.
fn lte(id: usize) -> Vec<u8> {
    hex::decode(
        [
            "00680100a0580001089810381c0000",
            "006a0100a0580001089810381c0000",
            "006c0100a0580001089810381c0000",
            "006e0100a0580001089810381c0000",
        ][id],
    )
    .unwrap()
}

#[test]
fn the_transaction_identifier_alone_is_ignored() {
    let nb_iot = ["104010001c06050008000e00", "104010001c0605c008000e00"]
        .map(|text| hex::decode(text).unwrap());
    assert_eq!(normal_form(Kind::EpsNbIot, &nb_iot[1]), nb_iot[0]);
    for id in 0..4 {
        assert_eq!(normal_form(Kind::Eps, &lte(id)), lte(0));
        assert_eq!(normal_form(Kind::FiveGs, &lte(id)), lte(id));
    }
}

#[test]
fn a_summary_reads_as_lines() {
    let expected = "  RATs               eutra
  Containers         eutra
  LTE release        9
  LTE category       4
  LTE bands          b3 b20
  EN-DC              no
";
    assert_eq!(describe(Kind::Eps, &lte(1)).to_string(), expected);
}

#[test]
fn no_octets_are_no_capability() {
    for &kind in Kind::ALL.iter().filter(|kind| kind.part() != crate::types::QMC_CONFIG) {
        assert!(describe(kind, &[]).to_string().contains("cannot be decoded: "), "{kind}");
    }
}

#[test]
fn the_memo_keeps_what_is_in_use_and_forgets_the_rest() {
    let memo = Memo::new(16 << 10);
    let (used, unused) = (memo.describe(Kind::Eps, &lte(0)), memo.describe(Kind::Gprs, &[0]));
    for other in 1..=255 {
        memo.describe(Kind::Gprs, &[other]);
        assert!(Arc::ptr_eq(&used, &memo.describe(Kind::Eps, &lte(usize::from(other) % 4))));
    }
    assert_eq!(Arc::strong_count(&unused), 1);
}
