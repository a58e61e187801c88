//! The folder's whole life without workers: the tests write to the rings themselves.

mod codec;
mod damage;
mod fixture;
mod restart;
mod site;
