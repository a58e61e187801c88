//! The package's only `unsafe` code: mappings, and instructions that the compiler cannot prove present.

#![allow(unsafe_code)]

pub mod mapped;
