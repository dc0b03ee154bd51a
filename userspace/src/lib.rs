//! baywall: an inline appliance that filters, seals and times substation traffic.
//!
//! The supported interface is the command line. Modules depend on each other one way:
//! `wire` ← `policy` ← the protections ← `engine` ← `io` ← `appliance`, `lab` ← `cli`.
//! Everything up to `engine` opens no socket and reads no clock.

mod appliance;
mod auth;
mod capture;
mod cli;
mod dnp3;
mod dnpsec;
mod engine;
mod flood;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
#[allow(unsafe_code)]
mod io;
mod keys;
mod lab;
mod learn;
mod link;
mod mms;
mod policy;
mod record;
mod replay;
mod report;
mod scl;
mod serial;
mod stage;
mod streams;
mod tally;
mod transport;
mod wire;

pub use cli::main;
