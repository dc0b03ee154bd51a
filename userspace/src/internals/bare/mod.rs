//! The benchmark's rig: a generator, a sink, and forwarders that do no work.
//!
//! Each command prints `ready` once it runs, and ends when its standard input closes.

mod forwarder;
mod generator;
mod stalls;

use anyhow::Result;
use clap::Parser;

use crate::io::bare::{Destination, Program, Target};
use crate::io::sys::interface_index;

#[derive(Parser)]
enum Command {
    /// Drop every frame in XDP
    Sink { interface: String },
    /// Join two interfaces with an XDP redirect
    Redirect { one: String, other: String },
    /// Join two interfaces through AF_XDP
    Forward {
        one: String,
        other: String,
        #[arg(long)]
        spin: bool,
    },
    /// Loop a capture from a packet socket, at 0 for no limit; then print the count and the seconds
    Send(generator::Args),
    /// Do nothing at real-time priority; then print the share of the time at which a frame would
    /// have waited longer than this for the core
    Stalls { microseconds: u64 },
}

pub fn main() -> Result<()> {
    match Command::parse() {
        Command::Sink { interface } => {
            let _attached = Program::dropping()?.attach(interface_index(&interface)?)?;
            serve();
            Ok(())
        }
        Command::Redirect { one, other } => {
            let [one, other] = [interface_index(&one)?, interface_index(&other)?];
            let _joined =
                [join(one, Target::Interface, other)?, join(other, Target::Interface, one)?];
            serve();
            Ok(())
        }
        Command::Forward { one, other, spin } => {
            forwarder::run([interface_index(&one)?, interface_index(&other)?], spin)
        }
        Command::Send(args) => generator::send(args),
        Command::Stalls { microseconds } => stalls::watch(microseconds * 1000),
    }
}

/// Redirects all that an interface receives, for as long as the result is kept.
fn join(from: u32, target: Target, to: u32) -> Result<impl Sized> {
    let destination = Destination::new(target, to)?;
    Ok((Program::redirecting(&destination)?.attach(from)?, destination))
}

/// Returns when standard input closes.
fn serve() {
    println!("ready");
    std::io::stdin().lines().map_while(Result::ok).for_each(drop);
}
