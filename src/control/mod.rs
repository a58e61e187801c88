//! The control plane: API, metrics and stored state.
