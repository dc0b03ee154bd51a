//! The unprotected buffer, event by event.

use fastrand::Rng;

use super::{Loss, Parameters};

/// About so many real events are simulated.
const EVENTS: f64 = 2e6;
/// The attacker's clock and the control centre's are unrelated, so the phase between them is drawn
/// again after so many intervals.
const INTERVALS_IN_PHASE: usize = 50;

/// The events of one kind that arrived, and those of them that were lost.
#[derive(Clone, Copy, Default)]
pub struct Count {
    pub sent: u64,
    pub lost: u64,
}

pub fn loss(parameters: &Parameters, random: &mut Rng) -> Loss {
    let &Parameters { buffer, per_poll, poll, attack_rate, event_rate, polled_events } = parameters;
    let intervals = (EVENTS / (event_rate * poll + 1.0)) as usize;
    // A buffer that gains on its polls ends up full, however long that takes.
    let gains = (attack_rate + event_rate) * poll + f64::from(polled_events) > f64::from(per_poll);
    let mut queued = if gains { u64::from(buffer - per_poll) } else { 0 };
    let mut counts = [Count::default(); 2];
    let mut phase = 0.0;
    for interval in 0..intervals {
        if interval % INTERVALS_IN_PHASE == 0 {
            phase = random.f64();
        }
        let mut attacked = 0;
        // The attacker's events need no times of their own: only their number matters.
        let mut arrive = |time: f64, events: u64, count: &mut Count| {
            let due = (phase + attack_rate * time) as u64;
            queued = (queued + due - attacked).min(buffer.into());
            attacked = due;
            let admitted = events.min(u64::from(buffer) - queued);
            queued += admitted;
            count.sent += events;
            count.lost += events - admitted;
        };
        let mut polled_at = Some(random.f64() * poll);
        let mut time = 0.0;
        while time < poll {
            time = (time + pause(event_rate, random)).min(poll);
            if let Some(at) = polled_at.take_if(|at| *at <= time) {
                arrive(at, polled_events.into(), &mut counts[1]);
            }
            arrive(time, u64::from(time < poll), &mut counts[0]);
        }
        queued = queued.saturating_sub(per_poll.into());
        phase = (phase + attack_rate * poll).fract();
    }
    Count::loss(counts)
}

/// The seconds to the next event of a Poisson process.
pub fn pause(rate: f64, random: &mut Rng) -> f64 {
    if rate > 0.0 { -(1.0 - random.f64()).ln() / rate } else { f64::INFINITY }
}

impl Count {
    /// From the unsolicited events and the polled ones.
    pub fn loss(counts: [Count; 2]) -> Loss {
        let [unsolicited_loss, polled_loss] =
            counts.map(|count| count.lost as f64 / count.sent.max(1) as f64);
        Loss { unsolicited_loss, polled_loss }
    }
}
