//! Checked views of the protocols on Gb, S1 and N2.

pub mod bit_reader;
pub mod qmc;
