//! The paper's experiment, on the real state machines: the latency that a pair adds.
//!
//! A message's added latency is the time at which its last byte has reached the receiving device,
//! less the time at which it would have over a bare cable.

mod corpus;
mod plot;

use std::fmt;

use anyhow::ensure;
use baywall_common::Nanos;
use serde::Serialize;

pub use self::corpus::Corpus;
use super::Settings;
use super::rig::Rig;
use super::seal::COUNTER_LEN;
use super::status::ByteTimes;
use crate::policy::SerialProtocol;

/// 9,600 baud, 8N1.
pub const BYTE_TIME: Nanos = 1_041_666;

pub struct Experiment {
    pub protocol: SerialProtocol,
    pub encrypt: bool,
    /// The bytes of messages that each run sends.
    pub bytes: usize,
    pub seed: u64,
}

#[derive(Serialize)]
pub struct Results {
    /// The distinct messages that the runs drew from.
    pub messages: usize,
    pub runs: Vec<Run>,
    /// The mean of the runs' means, and the greatest latency of any message.
    pub overall: Latencies,
}

#[derive(Serialize)]
pub struct Run {
    pub distinct: usize,
    #[serde(flatten)]
    pub latencies: Latencies,
}

#[derive(Clone, Copy, Serialize)]
pub struct Latencies {
    pub hold_back: ByteTimes,
    pub yasir: ByteTimes,
    /// Only for Modbus/ASCII.
    pub predictive: Option<ByteTimes>,
    /// The fraction of messages that the model named before their last byte.
    pub prediction_hits: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    /// The same frames, but each end waits for all of a message before it passes any on.
    HoldBack,
    Yasir,
    Predictive,
}

impl Experiment {
    /// One run for each size: that many of `messages`, sent in random order to fresh ends.
    pub fn run(&self, messages: &[Vec<u8>], sizes: &[usize]) -> anyhow::Result<Results> {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let mut runs = Vec::new();
        for &distinct in sizes {
            let chosen = rng.choose_multiple(messages, distinct);
            let (mut traffic, mut bytes) = (Vec::new(), 0);
            while bytes < self.bytes {
                let message = &chosen[rng.usize(..chosen.len())][..];
                bytes += message.len();
                traffic.push(message);
            }
            let ascii = self.protocol == SerialProtocol::ModbusAscii;
            let predictive =
                ascii.then(|| self.measure(Method::Predictive, &traffic)).transpose()?;
            let latencies = Latencies {
                hold_back: self.measure(Method::HoldBack, &traffic)?.0,
                yasir: self.measure(Method::Yasir, &traffic)?.0,
                predictive: predictive.map(|(latency, _)| latency),
                prediction_hits: predictive.map(|(_, hits)| hits),
            };
            runs.push(Run { distinct, latencies });
        }
        Ok(Results { messages: messages.len(), overall: overall(&runs), runs })
    }

    /// Returns the latency, and the fraction of prediction hits.
    fn measure(&self, method: Method, traffic: &[&[u8]]) -> anyhow::Result<(ByteTimes, f64)> {
        let Experiment { protocol, encrypt, seed, .. } = *self;
        let predict = method == Method::Predictive;
        let mut rig = Rig::new(Settings { protocol, byte_time: BYTE_TIME, encrypt, predict }, seed);
        let mut latency = ByteTimes::default();
        for (count, &message) in (1..).zip(traffic) {
            let bare = rig.input.send(message, rig.now);
            if method == Method::HoldBack {
                hold_back(&mut rig, bare);
            }
            rig.settle();
            let output = std::mem::take(&mut rig.output.bytes);
            ensure!(
                output.iter().map(|(_, byte)| byte).eq(message),
                "this message did not cross unchanged: {}",
                hex::encode(message)
            );
            latency.add(output.back().map_or(0, |(time, _)| time - bare), BYTE_TIME, count);
        }
        let hits = rig.near.end.status(rig.now).prediction_hits;
        Ok((latency, hits as f64 / traffic.len() as f64))
    }
}

/// Hands the near end its message at `ended`, and the far end its frame when the tag is there.
fn hold_back(rig: &mut Rig, ended: Nanos) {
    rig.input.bytes.iter_mut().for_each(|(time, _)| *time = ended);
    rig.run_for(ended + 1 - rig.now);
    if rig.forward.bytes.is_empty() {
        rig.run_for(rig.settings.pause());
    }
    let tagged = rig.forward.bytes.iter().nth_back(2 + COUNTER_LEN).map_or(0, |&(time, _)| time);
    rig.forward.bytes.iter_mut().for_each(|(time, _)| *time = tagged.max(*time));
}

fn overall(runs: &[Run]) -> Latencies {
    let all = || runs.iter().map(|run| run.latencies);
    let merge = |pick: fn(Latencies) -> Option<ByteTimes>| {
        all().try_fold(ByteTimes::default(), |total, run| {
            let ByteTimes { mean, max } = pick(run)?;
            Some(ByteTimes { mean: total.mean + mean / runs.len() as f64, max: total.max.max(max) })
        })
    };
    let hits: Option<f64> = all().map(|run| run.prediction_hits).sum();
    Latencies {
        hold_back: merge(|run| Some(run.hold_back)).unwrap_or_default(),
        yasir: merge(|run| Some(run.yasir)).unwrap_or_default(),
        predictive: merge(|run| run.predictive),
        prediction_hits: hits.map(|hits| hits / runs.len() as f64),
    }
}

impl fmt::Display for Results {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "Byte-times added by the pair: mean (greatest)")?;
        writeln!(out, "Drawn from {} distinct messages\n", self.messages)?;
        write!(out, "{:>8}{:>18}{:>18}", "distinct", "hold-back", "YASIR")?;
        if self.overall.predictive.is_some() {
            write!(out, "{:>18}{:>7}", "predictive", "hits")?;
        }
        writeln!(out)?;
        let rows = self.runs.iter().map(|run| (run.distinct.to_string(), run.latencies));
        for (label, row) in rows.chain([("all".to_owned(), self.overall)]) {
            write!(out, "{label:>8}")?;
            for ByteTimes { mean, max } in [row.hold_back, row.yasir].iter().chain(&row.predictive)
            {
                write!(out, "{:>18}", format!("{mean:.2} ({max:.1})"))?;
            }
            if let Some(hits) = row.prediction_hits {
                write!(out, "{:>6.0}%", 100.0 * hits)?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}
