//! A cell's identity, as people write it and as BSSGP codes it.

use std::str::FromStr;

/// The value of the Cell Identifier IE (TS 48.018 11.3.9).
#[derive(Clone, Copy)]
pub struct Cell(pub [u8; 8]);

impl FromStr for Cell {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text).ok_or("write it as MCC-MNC-LAC-RAC-CI in decimal, such as 001-01-1-1-1")
    }
}

fn parse(text: &str) -> Option<Cell> {
    let [mcc, mnc, lac, rac, ci] = text.split('-').collect::<Vec<_>>().try_into().ok()?;
    let digits = |text: &str| -> Option<Vec<u8>> {
        text.chars().map(|c| Some(c.to_digit(10)? as u8)).collect()
    };
    let mcc: [u8; 3] = digits(mcc)?.try_into().ok()?;
    let mnc = match digits(mnc)?[..] {
        [first, second] => [first, second, 0xf],
        [first, second, third] => [first, second, third],
        _ => return None,
    };
    let lac = lac.parse::<u16>().ok()?.to_be_bytes();
    let ci = ci.parse::<u16>().ok()?.to_be_bytes();
    Some(Cell([
        mcc[1] << 4 | mcc[0],
        mnc[2] << 4 | mcc[2],
        mnc[1] << 4 | mnc[0],
        lac[0],
        lac[1],
        rac.parse().ok()?,
        ci[0],
        ci[1],
    ]))
}
