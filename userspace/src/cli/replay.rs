//! `baywall replay`.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use baywall_common::decide::Arrival;
use baywall_common::{Nanos, Port};

use super::{Failure, Outcome};
use crate::capture::Reader;
use crate::engine::Role;
use crate::policy::Policy;
use crate::replay::Replay;
use crate::report::html::Activity;

/// Run a capture through the engine, on the capture's clock
#[derive(clap::Args)]
pub struct Args {
    /// A pcap or pcapng file, gzipped or not; - for standard input
    capture: PathBuf,
    /// The policy to judge it by [default: classify, and allow everything]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Also write the report as a self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Run the capture N times
    #[arg(long = "loop", value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    loops: u64,
    /// Exit with status 1 if anything was denied
    #[arg(long)]
    strict: bool,
    /// The port on which every frame arrives [default: wherever its rule expects it]
    #[arg(long, requires = "policy")]
    port: Option<Side>,
    /// The latency above which a frame counts as late [default: the policy's, or 4ms]
    #[arg(long, value_name = "DURATION", value_parser = super::budget)]
    budget: Option<Nanos>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Side {
    Inside,
    Outside,
}

pub fn run(args: Args) -> Outcome {
    let (mut policy, role) = match &args.policy {
        Some(path) => (Policy::load(path).map_err(Failure::input)?, Role::Replay),
        None => (Policy::empty(), Role::Survey),
    };
    policy.budget = args.budget.unwrap_or(policy.budget);
    if args.loops > 1
        && !args.capture.is_file()
        && (args.capture == Path::new("-") || args.capture.exists())
    {
        return Err(Failure::Input(anyhow!("--loop reads the capture again, so it needs a file")));
    }
    if let Some(page) = &args.html {
        super::bench::check_writable(page, &args.capture)
            .context("--html")
            .map_err(Failure::Input)?;
    }
    let arrival = match args.port {
        Some(Side::Inside) => Arrival::On(Port::Inside),
        Some(Side::Outside) => Arrival::On(Port::Outside),
        None => Arrival::Unknown,
    };
    let mut replay = Replay::new(policy, role, arrival);
    let mut activity = args.html.is_some().then(Activity::default);
    // The page is drawn from each frame's verdict, in order.
    if activity.is_none() {
        replay = replay.with_second_thread().context("cannot start a thread")?;
    }
    play(&args, &mut replay, activity.as_mut())
        .with_context(|| args.capture.display().to_string())
        .map_err(Failure::Input)?;

    let report = replay.report();
    super::print_report(&report, args.json)?;
    if let Some((path, activity)) = args.html.as_ref().zip(activity) {
        let page = report.html(&format!("replay {}", args.capture.display()), &activity);
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    match report.denied.values().sum::<u64>() {
        denied @ 1.. if args.strict => Err(anyhow!("{denied} denied").into()),
        _ => Ok(()),
    }
}

fn play(
    args: &Args,
    replay: &mut Replay,
    mut activity: Option<&mut Activity>,
) -> anyhow::Result<()> {
    let mut bar = None;
    for round in 0..args.loops {
        let mut reader = Reader::open(&args.capture)?;
        let size = reader.progress().1;
        let bar = bar.get_or_insert_with(|| {
            super::progress::bytes(size.map(|size| size.saturating_mul(args.loops)))
        });
        let mut packets = 0u64;
        while let Some(packet) = reader.next()? {
            let verdict = replay.play(&packet);
            if let Some((activity, verdict)) = activity.as_mut().zip(verdict) {
                activity.count(replay.now, packet.frame, verdict.class, verdict.denial.is_none());
            }
            packets += 1;
            if packets.is_multiple_of(4096) {
                bar.set_position(size.unwrap_or(0).saturating_mul(round) + reader.progress().0);
            }
        }
        replay.end_round(reader.warnings());
        if packets == 0 {
            break;
        }
    }
    Ok(())
}
