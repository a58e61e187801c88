//! The engine's time.

/// Nanoseconds since 1970 on a clock that never steps back. One worker never uses a stamp twice.
pub type Stamp = u64;

/// One second of [`Stamp`].
pub const SECOND: Stamp = 1_000_000_000;
