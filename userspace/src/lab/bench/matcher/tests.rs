use baywall_common::{MILLISECOND, SECOND};

use super::*;

const MICROSECOND: Nanos = 1_000;

/// Frame `number` of the stream `source`, with a local experimental EtherType.
fn frame(source: u8, number: u32) -> Vec<u8> {
    let header = [2, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, source, 0x88, 0xb6];
    [&header[..], &number.to_be_bytes(), &[7; 50]].concat()
}

fn matcher() -> Matcher {
    Matcher::new(4 * MILLISECOND, 2 * SECOND)
}

fn finish(matcher: Matcher) -> (Counts, Latency) {
    let (counts, tally) = matcher.finish();
    (counts, tally.class(Class::Other).latency.clone())
}

/// Loops `length` frames, one a millisecond. `path` gives each its latency, or loses it.
fn looped(length: u32, total: u32, mut path: impl FnMut(u32) -> Option<Nanos>) -> (u64, Latency) {
    let mut matcher = matcher();
    let mut arrivals = Vec::new();
    for number in 0..total {
        let time = Nanos::from(number) * MILLISECOND;
        matcher.sent(&frame(1, number % length), time);
        arrivals.extend(path(number).map(|latency| (number % length, time + latency)));
    }
    arrivals.iter().for_each(|(number, time)| matcher.arrived(&frame(1, *number), *time));
    let (counts, latency) = finish(matcher);
    assert_eq!((counts.duplicated, counts.unexpected), (0, 0));
    (counts.missing(), latency)
}

fn assert_all_took(latency: &Latency, each: Nanos) {
    assert_eq!(latency.sum, each * latency.histogram.len());
    assert!(latency.max <= each);
}

#[test]
fn a_lost_frame_is_not_taken_for_its_copy_in_the_next_loop() {
    let (lost, latency) = looped(5, 100, |number| (number % 7 != 3).then_some(50 * MICROSECOND));
    assert_eq!((lost, latency.histogram.len()), (14, 86));
    assert_all_took(&latency, 50 * MICROSECOND);
}

#[test]
fn a_path_slower_than_the_loop_is_timed_in_full() {
    let (lost, latency) = looped(1, 100, |_| Some(10 * MILLISECOND + MICROSECOND));
    assert_eq!((lost, latency.histogram.len(), latency.over_budget), (0, 100, 100));
    assert_all_took(&latency, 10 * MILLISECOND + MICROSECOND);
}

#[test]
fn one_frame_repeated_over_a_fast_lossy_path_is_still_timed() {
    let (lost, latency) = looped(1, 5000, |number| (number % 10 != 5).then_some(50 * MICROSECOND));
    assert_eq!(lost, 500);
    assert!(latency.histogram.len() > 3500);
    assert_all_took(&latency, 50 * MICROSECOND);
}

#[test]
fn no_loop_loss_or_delay_gives_a_false_latency() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let delay = random.u64(0..12) * MILLISECOND + random.u64(1..1000) * MICROSECOND;
        let (length, loss) = (random.u32(1..20), random.u32(0..60));
        let mut dropped = 0;
        let (lost, latency) = looped(length, 300, |_| {
            let lose = random.u32(0..100) < loss;
            dropped += u64::from(lose);
            (!lose).then_some(delay)
        });
        assert_eq!(lost, dropped, "seed {seed}");
        assert_eq!(latency.sum, delay * latency.histogram.len(), "seed {seed}");
    }
}

#[test]
fn a_changed_frame_is_lost_and_unexpected() {
    let mut matcher = matcher();
    let mut changed = frame(1, 0);
    matcher.sent(&changed, 0);
    changed[67] ^= 1;
    matcher.arrived(&changed, 10);
    assert_eq!((matcher.counts.missing(), matcher.counts.unexpected), (1, 1));
}

#[test]
fn a_duplicate_is_not_taken_for_a_copy_sent_after_it() {
    let mut matcher = matcher();
    matcher.sent(&frame(1, 0), 0);
    matcher.sent(&frame(1, 0), 100);
    [10, 20, 110].into_iter().for_each(|time| matcher.arrived(&frame(1, 0), time));
    let (counts, latency) = finish(matcher);
    assert_eq!((counts.missing(), counts.duplicated, latency.sum), (0, 1, 20));
}

#[test]
fn only_frames_of_one_stream_count_as_reordered() {
    for (second, reordered) in [(frame(1, 1), 1), (frame(2, 1), 0)] {
        let mut matcher = matcher();
        matcher.sent(&frame(1, 0), 0);
        matcher.sent(&second, 10);
        matcher.arrived(&second, 20);
        matcher.arrived(&frame(1, 0), 30);
        let (counts, latency) = finish(matcher);
        assert_eq!((counts.missing(), counts.reordered, latency.sum), (0, reordered, 40));
    }
}

#[test]
fn a_short_frame_may_be_padded_with_zeros_only() {
    for (padding, length, missing) in [(0, 60, 0), (1, 60, 1), (0, 61, 1)] {
        let mut matcher = matcher();
        let mut short = frame(1, 0)[..42].to_vec();
        matcher.sent(&short, 0);
        short.resize(length, padding);
        matcher.arrived(&short, 10);
        assert_eq!(matcher.counts.missing(), missing);
    }
}

#[test]
fn lost_frames_fill_the_memory_only_until_they_are_overdue() {
    let mut matcher = matcher();
    let mut jumbo = vec![0; 60_000];
    for number in (0..).take_while(|number| *number <= MEMORY / 60_000) {
        jumbo[..8].copy_from_slice(&number.to_be_bytes());
        matcher.sent(&jumbo, SECOND);
    }
    matcher.sweep(2 * SECOND);
    assert!(matcher.is_full());
    matcher.sweep(4 * SECOND);
    assert_eq!((matcher.held, matcher.contents.len(), matcher.streams.len()), (0, 0, 0));
}
