//! The Markov chain of Jin, Nicol and Yan. Its state is the number of events that a poll leaves in
//! the buffer.

use anyhow::ensure;

use super::{Loss, Parameters};

/// The instants of a polling interval at which the buffer is looked at.
const INSTANTS: usize = 1000;
/// Less likely counts of events are left out.
const NEGLIGIBLE: f64 = 1e-13;
/// Multiplications: a few seconds' worth.
const MAX_WORK: f64 = 4e9;
/// Of the matrix, at eight bytes each.
const MAX_CELLS: usize = 100_000_000;

/// The probability of each count from `least` on.
struct Distribution {
    least: usize,
    odds: Vec<f64>,
}

/// An event is lost if the buffer is full when it arrives. Both kinds arrive at a uniform time in
/// the interval, so each loss is the mean over the interval of what the buffer would then refuse.
pub fn loss(parameters: &Parameters) -> anyhow::Result<Loss> {
    let &Parameters { buffer, poll, attack_rate, polled_events, .. } = parameters;
    let (size, polled) = (buffer as usize, polled_events as usize);
    let left = steady_state(parameters)?;

    // `full[n]` is the chance that n arrivals fill the buffer; `excess[n]` is how many of them it
    // refuses on average.
    let (mut full, mut excess) = (vec![0.0; size + 1], vec![0.0; size + 1]);
    for n in 1..=size {
        full[n] = full[n - 1] + left.get(size - n).unwrap_or(&0.0);
        excess[n] = excess[n - 1] + full[n - 1];
    }
    let full = |n: usize| full[n.min(size)];
    let excess = |n: usize| excess[n.min(size)] + n.saturating_sub(size) as f64;

    // After this part of the interval the attack alone has filled the buffer.
    let open = (f64::from(buffer) / attack_rate / poll).min(1.0);
    let (mut unsolicited, mut lost_polled) = (1.0 - open, 1.0 - open);
    for instant in 0..INSTANTS {
        let phase = open * (instant as f64 + 0.5) / INSTANTS as f64;
        let arrived = arrivals(parameters, phase * poll);
        for (n, odds) in (arrived.least..).zip(arrived.odds) {
            let weight = odds * open / INSTANTS as f64;
            unsolicited += weight * ((1.0 - phase) * full(n) + phase * full(n + polled));
            lost_polled += weight * (excess(n + polled) - excess(n)) / polled.max(1) as f64;
        }
    }
    let fraction = |loss: f64, exist: bool| if exist { loss.clamp(0.0, 1.0) } else { 0.0 };
    Ok(Loss {
        unsolicited_loss: fraction(unsolicited, parameters.event_rate > 0.0),
        polled_loss: fraction(lost_polled, polled > 0),
    })
}

/// The unsolicited events of the first `seconds` of an interval, the attacker's included. Its
/// events are evenly spaced, at any phase.
fn arrivals(parameters: &Parameters, seconds: f64) -> Distribution {
    let Distribution { least, odds: real } = poisson(parameters.event_rate * seconds);
    let attack = parameters.attack_rate * seconds;
    let mut odds = vec![0.0; real.len() + 1];
    for (n, chance) in real.into_iter().enumerate() {
        odds[n] += chance * (1.0 - attack.fract());
        odds[n + 1] += chance * attack.fract();
    }
    odds.pop_if(|last| *last == 0.0);
    Distribution { least: least + attack as usize, odds }
}

/// Worked outwards from the mode, since `exp(-mean)` underflows for a large mean.
fn poisson(mean: f64) -> Distribution {
    let mode = mean as usize;
    let tail = |ratios: &mut dyn Iterator<Item = f64>| -> Vec<f64> {
        let odds = ratios.scan(1.0, |odds, ratio| {
            *odds *= ratio;
            Some(*odds)
        });
        odds.take_while(|odds| *odds > NEGLIGIBLE).collect()
    };
    let mut odds = tail(&mut (1..=mode).rev().map(|n| n as f64 / mean));
    let least = mode - odds.len();
    odds.reverse();
    odds.push(1.0);
    odds.extend(tail(&mut (mode + 1..).map(|n| mean / n as f64)));
    Distribution { least, odds: normalised(odds) }
}

/// The long-run probability of each state, by Grassmann, Taksar and Heyman's elimination. It keeps
/// the matrix within its band, and subtracts nothing.
fn steady_state(parameters: &Parameters) -> anyhow::Result<Vec<f64>> {
    let drained = parameters.per_poll as usize;
    let top = parameters.buffer as usize - drained;
    let Distribution { least, odds } = arrivals(parameters, parameters.poll);
    let least = least + parameters.polled_events as usize;
    // The furthest that one interval can move the state.
    let (down, up) =
        (drained.saturating_sub(least), (least + odds.len() - 1).saturating_sub(drained));
    let mut states = vec![0.0; top + 1];
    if up == 0 || down == 0 {
        states[if up == 0 { 0 } else { top }] = 1.0;
        return Ok(states);
    }
    let (down, up) = (down.min(top), up.min(top));
    ensure!(
        top as f64 * down as f64 * up as f64 <= MAX_WORK,
        "the Markov chain is too large to solve; bring --per-poll closer to --buffer"
    );
    let band = down + up + 1;
    ensure!(
        band <= MAX_CELLS / (top + 1),
        "the Markov chain needs too much memory; bring --per-poll closer to --buffer"
    );
    let cell = |from: usize, to: usize| from * band + down + to - from;
    let mut matrix = vec![0.0; (top + 1) * band];
    for from in 0..=top {
        for (n, chance) in (least..).zip(&odds) {
            matrix[cell(from, (from + n).saturating_sub(drained).min(top))] += chance;
        }
    }
    for last in (1..=top).rev() {
        let lower = last.saturating_sub(down)..last;
        let leaving: f64 = lower.clone().map(|to| matrix[cell(last, to)]).sum();
        for from in last.saturating_sub(up)..last {
            matrix[cell(from, last)] /= leaving;
            for to in lower.clone() {
                matrix[cell(from, to)] += matrix[cell(from, last)] * matrix[cell(last, to)];
            }
        }
    }
    states[0] = 1.0;
    let mut first = 0;
    for to in 1..=top {
        states[to] = (to.saturating_sub(up)..to).map(|n| states[n] * matrix[cell(n, to)]).sum();
        // Where the buffer tends to fill, the odds grow geometrically.
        if states[to] > 1e100 {
            states[first..=to].iter_mut().for_each(|odds| *odds /= 1e100);
            first += states[first..].iter().take_while(|odds| **odds == 0.0).count();
        }
    }
    Ok(normalised(states))
}

fn normalised(mut odds: Vec<f64>) -> Vec<f64> {
    let total: f64 = odds.iter().sum();
    odds.iter_mut().for_each(|odds| *odds /= total);
    odds
}
