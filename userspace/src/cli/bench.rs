//! `baywall bench`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use baywall_common::{Nanos, SECOND};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{Failure, Outcome};
use crate::io::packet::{PacketSocket, Ring};
use crate::io::signals;
use crate::lab::TestPort;
use crate::lab::bench::{Bench, Frames, Pace, Playback};
use crate::report::html::Activity;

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
    #[arg(long, value_name = "DURATION", default_value = "4ms", value_parser = super::budget)]
    budget: Nanos,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Also write the report as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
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
    if let Some(page) = &args.html {
        check_writable(page, &args.capture).context("--html").map_err(Failure::Input)?;
    }

    signals::catch_stop()?;
    let seconds = playback.duration() as f64 / SECOND as f64;
    let timing = match pace {
        Pace::Rate(0) => "as fast as possible".to_owned(),
        Pace::Rate(_) => format!("over {seconds:.1} s"),
        Pace::AsCaptured => format!("over {seconds:.1} s, as captured (--rate changes that)"),
    };
    let (frames, from, to) = (playback.frames(), &args.tx, &args.rx);
    super::say(format_args!("Sending {frames} frames from {from} to {to}, {timing}."));
    let activity = args.html.is_some().then(Activity::default);
    let bench = Bench { tx: &tx, rx, budget: args.budget, storm: None, activity };
    let measurement = bench.measure(&mut Watched::new(&mut playback));
    let mut measurement = measurement.with_context(|| args.tx.to_string())?;
    measurement.report.warnings.append(&mut playback.warnings);
    super::print(&match args.json {
        true => serde_json::to_string_pretty(&measurement)? + "\n",
        false => measurement.report.text(),
    })?;
    if let Some((page, activity)) = args.html.zip(measurement.activity) {
        let subject = format!("bench {} from {} to {}", args.capture.display(), args.tx, args.rx);
        let html = measurement.report.html(&subject, &activity);
        fs::write(&page, html).with_context(|| page.display().to_string())?;
    }
    Ok(())
}

/// A playback with a progress bar, which shows only on a terminal.
struct Watched<'a> {
    playback: &'a mut Playback,
    bar: Option<ProgressBar>,
}

impl Watched<'_> {
    fn new(playback: &mut Playback) -> Watched<'_> {
        let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} frames");
        let bar = ProgressBar::new(playback.frames()).with_finish(ProgressFinish::AndClear);
        let bar = (!bar.is_hidden()).then(|| bar.with_style(style.expect("the template is valid")));
        // Its own thread then draws it, so that a slow terminal holds no frame back.
        bar.iter().for_each(|bar| bar.enable_steady_tick(Duration::from_millis(200)));
        Watched { playback, bar }
    }
}

impl Frames for Watched<'_> {
    fn next(&mut self, frame: &mut Vec<u8>) -> anyhow::Result<Option<Nanos>> {
        let due = self.playback.next(frame)?;
        self.bar.iter().for_each(|bar| bar.inc(due.is_some().into()));
        Ok(due)
    }
}

/// Checks the file of `--html` before the run, which may be long.
pub(super) fn check_writable(page: &Path, capture: &Path) -> anyhow::Result<()> {
    let is_capture = fs::canonicalize(page)
        .is_ok_and(|page| fs::canonicalize(capture).is_ok_and(|capture| capture == page));
    ensure!(!is_capture, "{} is the capture", page.display());
    let file = File::options().create(true).append(true).open(page);
    file.map(drop).with_context(|| page.display().to_string())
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
