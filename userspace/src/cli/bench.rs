//! `baywall bench`.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use baywall_common::{Nanos, SECOND};

use super::{Failure, Outcome};
use crate::io::packet::{PacketSocket, Ring};
use crate::io::signals;
use crate::lab::TestPort;
use crate::lab::bench::{Bench, Pace, Playback};
use crate::policy::Policy;

/// Send a capture through real ports; report loss, throughput and end-to-end latency (needs root)
#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, gzipped or not; - for standard input
    capture: PathBuf,
    /// The port to send from
    #[arg(long, value_name = "[NETNS/]IF")]
    tx: TestPort,
    /// The port at which the frames should arrive
    #[arg(long, value_name = "[NETNS/]IF")]
    rx: TestPort,
    /// Frames a second, or 0 for as fast as possible [default: the capture's own timing]
    #[arg(long, value_name = "N")]
    rate: Option<u64>,
    /// Send the capture N times
    #[arg(long = "loop", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    loops: u64,
    /// The latency above which a frame counts as late
    #[arg(long, value_name = "DURATION", default_value = "4ms", value_parser = budget)]
    budget: Nanos,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Send even from a port that holds a default route
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> Outcome {
    let pace = args.rate.map_or(Pace::AsCaptured, Pace::Rate);
    let mut playback = Playback::open(&args.capture, pace, args.loops)
        .with_context(|| args.capture.display().to_string())
        .map_err(Failure::Input)?;
    let (tx, rx) = open_ports(&args).map_err(Failure::Input)?;

    signals::catch_stop()?;
    let seconds = playback.duration() as f64 / SECOND as f64;
    let timing = match pace {
        Pace::Rate(0) => "as fast as possible".to_owned(),
        Pace::Rate(_) => format!("over {seconds:.1} s"),
        Pace::AsCaptured => format!("over {seconds:.1} s, as captured (--rate changes that)"),
    };
    eprintln!("Sending {} frames from {} to {}, {timing}.", playback.frames(), args.tx, args.rx);
    let bench = Bench { tx: &tx, rx, budget: args.budget, storm: None };
    let mut measurement = bench.measure(&mut playback).with_context(|| args.tx.to_string())?;
    measurement.report.warnings.append(&mut playback.warnings);
    super::print(&match args.json {
        true => serde_json::to_string_pretty(&measurement)? + "\n",
        false => measurement.report.text(),
    })
}

fn open_ports(args: &Args) -> anyhow::Result<(PacketSocket, Ring)> {
    let tx = args.tx.open(PacketSocket::open_send_only).context("--tx")?;
    if !args.force && args.tx.has_default_route().context("--tx")? {
        return Err(anyhow!(
            "{} holds a default route, so it may be on a live network, where a replayed capture \
             can operate equipment. Use a test port, or add --force",
            args.tx
        ));
    }
    Ok((tx, args.rx.open(Ring::open).context("--rx")?))
}

/// Takes exactly what a policy's `budget` takes.
fn budget(text: &str) -> Result<Nanos, &'static str> {
    let policy = format!("version = 1\nbudget = {text:?}");
    let policy = Policy::parse(policy.as_bytes(), Path::new("--budget"));
    policy.map(|policy| policy.budget).map_err(|_| "write a duration such as 4ms or 600us")
}
