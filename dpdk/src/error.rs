//! The one error type, and two helpers that every module needs.

/// What failed and why, in words for an operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

/// The result of setting up or controlling a port.
pub type Result<T> = std::result::Result<T, Error>;

/// An operator's text as a C string.
pub(crate) fn c_string(text: &str) -> Result<std::ffi::CString> {
    std::ffi::CString::new(text).map_err(|_| Error(format!("{text:?} holds a NUL character")))
}

/// Locks a mutex whose data stays valid if a holder panics.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
