//! Whole-system tests: the real binary, with real TLS and a real database, on loopback.
//!
//! Those under `interop` need outside programs or data, so they run only with `--ignored`.

#![allow(clippy::unwrap_used, clippy::panic, clippy::print_stderr, reason = "this is test code")]

mod admin;
mod cli;
mod decision;
mod durability;
mod feed;
mod fleet;
mod forwarding;
mod handshake;
mod interop;
mod log;
mod revocation;
mod split_view;
mod support;
