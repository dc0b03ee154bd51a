//! Seeded runs with every fault at once. [`Lan`] asserts all along that no key and nonce repeats,
//! and that nothing forged or replayed is delivered.

use baywall_common::{MILLISECOND, SECOND};

use super::lan::{Faults, Lan, goose, receiver_of};
use crate::keys::testing::nonces;

const NODES: usize = 3;

/// `BAYWALL_SEEDS=1000` makes a longer search.
#[test]
fn engines_stay_safe_and_converge_through_loss_reordering_restarts_and_an_attacker() {
    let seeds = std::env::var("BAYWALL_SEEDS").map_or(12, |count| count.parse().unwrap());
    let (mut delivered, mut sealed) = (0, 0);
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut lan = Lan::new(NODES, "rekey_every = '700ms'\nmax_delay = '3s'", seed);
        (0..NODES).for_each(|node| lan.start(node));
        lan.faults = Faults {
            loss: lan.random.f64() * 0.4,
            duplication: lan.random.f64() * 0.2,
            jitter: lan.random.u64(..150 * MILLISECOND),
            ..Faults::default()
        };
        (0..400).for_each(|_| disturb(&mut lan));
        delivered += lan.nodes.iter().map(|node| node.delivered.len()).sum::<usize>();

        lan.faults = Faults::default();
        for node in 0..NODES {
            if lan.nodes[node].running.is_none() {
                lan.start(node);
            }
        }
        lan.run(4 * SECOND);
        assert!(lan.is_ready(), "they did not converge");
        // The attacker goes on, and costs a sound link nothing.
        let sessions = |lan: &Lan| [(0, 1), (1, 2), (2, 0)].map(|(a, b)| lan.status(a, b).sessions);
        let before = sessions(&lan);
        for _ in 0..20 {
            (0..5).for_each(|_| attack(&mut lan));
            lan.expect_no_loss(&[0, 1, 2], 50 * MILLISECOND, 50 * MILLISECOND);
        }
        assert_eq!(sessions(&lan), before);
        sealed += nonces::count();
    }
    let seeds = seeds as usize;
    assert!(delivered > 50 * seeds && sealed > 500 * seeds, "the runs did too little");
}

fn disturb(lan: &mut Lan) {
    let node = lan.random.usize(..NODES);
    match lan.random.u8(..100) {
        0..2 => lan.start(node),
        2 => lan.nodes[node].running = None,
        3 => lan.faults.deaf = vec![node],
        4..8 => lan.faults.deaf.clear(),
        8..50 => attack(lan),
        _ => drop(lan.publish(node)),
    }
    let pause = lan.random.u64(..50 * MILLISECOND);
    lan.run(pause);
}

/// Replays, reflects, alters or cuts something that was sent, or forges a plain frame.
fn attack(lan: &mut Lan) {
    let count = lan.recorded.len();
    if count == 0 {
        return;
    }
    let oldest = if lan.random.bool() { 0 } else { count.saturating_sub(30) };
    let (from, mut frame) = lan.recorded[lan.random.usize(oldest..count)].clone();
    let mut to = receiver_of(&frame, NODES).unwrap_or(lan.random.usize(..NODES));
    let at = lan.random.usize(..frame.len());
    match lan.random.u8(..8) {
        0 => frame[at] ^= 1 << lan.random.u8(..8),
        1 => frame.truncate(at),
        2 => {
            frame[..12].rotate_left(6);
            to = from;
        }
        3 => frame = goose(u32::MAX),
        _ => {}
    }
    lan.inject(to, &frame).ok();
}
