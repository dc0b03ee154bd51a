//! How many real events a flood costs, with and without the limiter.
//!
//! The model is that of Jin, Nicol and Yan, "Evaluating Resilience of DNP3-Controlled SCADA Systems
//! against Event Buffer Flooding": one buffer, one healthy relay, and one that floods.

mod chain;
pub mod fixture;
pub mod plot;
mod protected;
mod simulation;
#[cfg(test)]
mod tests;

use anyhow::ensure;
use fastrand::Rng;
use serde::Serialize;

/// The same parameters always give the same figures.
const SEED: u64 = 1815;
const SWEEP_STEPS: u32 = 20;
/// Real events of either kind in one polling interval.
const MAX_REAL_EVENTS: u32 = 10_000;

#[derive(Clone, Copy, Debug, Serialize, clap::Args)]
pub struct Parameters {
    /// The events that the aggregator's buffer holds
    #[arg(long, value_name = "B")]
    pub buffer: u32,
    /// The most events that one poll of the control centre takes
    #[arg(long, value_name = "M")]
    pub per_poll: u32,
    /// The time between the control centre's polls, and between the aggregator's
    #[arg(long, value_name = "SECONDS")]
    pub poll: f64,
    /// The flooding relay's events a second
    #[arg(long, value_name = "R")]
    pub attack_rate: f64,
    /// The healthy relay's unsolicited events a second, on average
    #[arg(long, value_name = "L")]
    pub event_rate: f64,
    /// The healthy relay's events in each answer to a poll
    #[arg(long, value_name = "W")]
    pub polled_events: u32,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Prediction {
    pub attack_rate: f64,
    pub analytic: Loss,
    pub simulated: Loss,
    pub protected: Protected,
}

/// The fractions of the healthy relay's events that are lost.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Loss {
    pub unsolicited_loss: f64,
    pub polled_loss: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Protected {
    #[serde(flatten)]
    pub loss: Loss,
    /// The fraction of the healthy relay's events that had to wait.
    pub delayed: f64,
    pub max_delay_s: f64,
}

impl Parameters {
    /// Fails only for parameters that are impossible, or beyond the model.
    pub fn predict(&self) -> anyhow::Result<Prediction> {
        self.check()?;
        Ok(Prediction {
            attack_rate: self.attack_rate,
            analytic: chain::loss(self)?,
            simulated: simulation::loss(self, &mut Rng::with_seed(SEED)),
            protected: protected::loss(self, &mut Rng::with_seed(SEED)),
        })
    }

    /// Predictions at even steps from no attack up to the given one.
    pub fn sweep(&self) -> anyhow::Result<Vec<Prediction>> {
        self.check()?;
        ensure!(self.attack_rate > 0.0, "a sweep ends at --attack-rate, which must be above 0");
        let rate = |step| self.attack_rate * f64::from(step) / f64::from(SWEEP_STEPS);
        (0..=SWEEP_STEPS).map(|n| Parameters { attack_rate: rate(n), ..*self }.predict()).collect()
    }

    fn check(&self) -> anyhow::Result<()> {
        let &Parameters { buffer, per_poll, poll, attack_rate, event_rate, polled_events } = self;
        ensure!((1..=1_000_000).contains(&buffer), "--buffer must be from 1 to 1000000 events");
        ensure!(
            (1..=buffer).contains(&per_poll),
            "--per-poll must be from 1 to {buffer}: a poll cannot take more than the --buffer holds"
        );
        ensure!((0.01..=86_400.0).contains(&poll), "--poll must be from 0.01 to 86400 seconds");
        ensure!(
            (0.0..=1e8).contains(&attack_rate),
            "--attack-rate must be from 0 to 100000000 events a second"
        );
        let most = f64::from(MAX_REAL_EVENTS) / poll;
        ensure!(
            (0.0..=most).contains(&event_rate),
            "--event-rate must be from 0 to {most} events a second, or {MAX_REAL_EVENTS} a poll"
        );
        ensure!(
            polled_events <= MAX_REAL_EVENTS,
            "--polled-events must be from 0 to {MAX_REAL_EVENTS}"
        );
        Ok(())
    }
}
