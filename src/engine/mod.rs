//! The rules of each link: frames and a time go in, frames and ring messages come out.
