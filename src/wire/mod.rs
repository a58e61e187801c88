//! Checked views of the protocols on Gb, S1 and N2.
