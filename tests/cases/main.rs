//! The black-box tests: one program, so that it links once, with a module for each topic.
//! The harness and its topologies are described in tests/src/lib.rs.

mod auth;
mod bench;
mod check;
mod commands;
mod demo;
mod dnp3;
mod dnpsec;
mod ethernet;
mod failure;
mod filter;
mod flood;
mod forgery;
mod groups;
mod harness;
mod html;
mod learn;
mod mms;
mod monitoring;
mod ports;
mod rates;
mod reload;
mod replay;
mod sealed;
mod serial;
mod soak;
mod splice;
mod status;
mod supervision;
mod workers;
