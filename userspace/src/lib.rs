//! baywall: an inline appliance that filters, seals and times substation traffic.
//!
//! The supported interface is the command line. Modules depend on each other one way:
//! `wire` ← `policy` ← the protections ← `engine` ← `io` ← `appliance`, `lab` ← `cli`.
//! Everything up to `engine` opens no socket and reads no clock.

mod appliance;
mod capture;
mod cli;
mod engine;
#[allow(unsafe_code)]
mod io;
mod keys;
mod lab;
mod link;
mod policy;
mod report;
mod wire;

pub use cli::main;
