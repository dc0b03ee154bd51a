//! Tunnels joined in memory.

mod attacks;
mod conversations;
mod format;
mod keys;
mod without_keys;

use baywall_common::{MILLISECOND, Nanos, SECOND};

use super::testing::{MASTER_SIDE, OUTSTATION_SIDE, Pair, link_frame};
use super::{TunnelStatus, Tunnels};
use crate::keys::testing::nonces;

const TCP: &str = "protect = 'gcm'\n";
const UDP: &str = "protect = 'gcm'\ntransport = 'udp'\n";
const SIDES: [usize; 2] = [MASTER_SIDE, OUTSTATION_SIDE];

impl Pair {
    /// A pair across which a frame has gone each way.
    fn working(rule: &str) -> Pair {
        nonces::watch();
        let mut pair = Pair::new(rule);
        pair.exchange(20 * MILLISECOND);
        pair
    }

    /// Each device in turn sends a new frame, which must be all that arrives within `time`.
    #[track_caller]
    fn exchange(&mut self, time: Nanos) {
        for side in SIDES {
            let frame = link_frame(side, &self.now.to_be_bytes());
            self.send(side, &frame);
            self.run(time);
            assert_eq!(self.take(1 - side), [frame], "from side {side} at {}", self.now);
        }
    }

    /// Has a frame sealed, and keeps it from the other side.
    fn intercept(&mut self, side: usize, data: &[u8]) -> Vec<u8> {
        let (path, first) =
            (std::mem::replace(&mut self.path, Box::new(|_| vec![])), self.recorded.len());
        self.send(side, &link_frame(side, data));
        self.path = path;
        self.recorded[first].1.clone()
    }

    fn take(&mut self, side: usize) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.sides[side].delivered)
    }

    /// The denials since the last call.
    fn denied(&mut self, side: usize) -> Vec<(&'static str, u64)> {
        std::mem::take(&mut self.sides[side].record.tally.denied).into_iter().collect()
    }

    fn status(&self, side: usize) -> TunnelStatus {
        self.sides[side].tunnels.status().remove(0)
    }

    fn restart(&mut self, side: usize) {
        let side = &mut self.sides[side];
        (side.stage, side.tunnels) = (None, Tunnels::new(&side.setup));
        side.tunnels.start(self.now);
    }
}

/// `BAYWALL_SEEDS=1000` makes a longer search.
#[test]
fn udp_stays_safe_and_converges_through_loss_reordering_restarts_and_an_attacker() {
    for seed in 0..std::env::var("BAYWALL_SEEDS").map_or(20, |count| count.parse().unwrap()) {
        println!("seed {seed}");
        let mut pair = Pair::working(&format!("{UDP}[link]\nrekey_every = '2s'"));
        let mut random = fastrand::Rng::with_seed(seed);
        let (loss, jitter, mut fate) = (random.f64() * 0.3, random.u64(1..300), random.fork());
        pair.path = Box::new(move |_| {
            let copies = if fate.f64() < loss { 0 } else { 1 + fate.usize(..10) / 9 };
            (0..copies).map(|_| fate.u64(..jitter * MILLISECOND)).collect()
        });
        let mut sent = [vec![], vec![]];
        for step in 0..300u32 {
            let side = random.usize(..2);
            match random.u8(..100) {
                0 => pair.restart(side),
                1 => pair.close(side),
                2..40 => {
                    let back = if random.bool() { 20 } else { usize::MAX };
                    let choice = pair.recorded.len().saturating_sub(back)..pair.recorded.len();
                    let mut frame = pair.recorded[random.usize(choice)].1.clone();
                    let at = random.usize(..3 * frame.len());
                    frame.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << random.u8(..8));
                    pair.inject(side, &frame);
                }
                _ => {
                    sent[side].push(link_frame(side, &step.to_be_bytes()));
                    pair.send(side, sent[side].last().unwrap());
                }
            }
            pair.run(random.u64(..150 * MILLISECOND));
        }
        pair.path = Box::new(|_| vec![MILLISECOND]);
        pair.run(10 * SECOND);
        for side in SIDES {
            let delivered = pair.take(1 - side);
            assert!(!delivered.is_empty());
            for frame in delivered {
                let place = sent[side].iter().position(|real| *real == frame);
                sent[side].remove(place.expect("a forged or repeated frame was delivered"));
            }
        }
        pair.exchange(20 * MILLISECOND);
    }
}
