//! The rules of `decide`, a row each.
