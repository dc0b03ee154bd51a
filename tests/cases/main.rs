//! The black-box tests: one program, so that it links once, with a module for each topic.
//! The harness and its topologies are described in tests/src/lib.rs.

mod bench;
mod check;
mod commands;
mod demo;
mod ethernet;
mod filter;
mod forgery;
mod harness;
mod ports;
mod rates;
mod replay;
mod sealed;
mod status;
