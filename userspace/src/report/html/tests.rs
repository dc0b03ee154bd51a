//! The page, and the counts behind it.

use baywall_common::{MAX_STREAMS, MILLISECOND, Nanos, SECOND};

use super::activity::Count;
use super::*;
use crate::report::Timing;
use crate::tally::Tally;
use crate::wire::goose::{Header, Pdu};

fn goose(appid: u16, gocb_ref: &[u8]) -> Vec<u8> {
    let mut frame = vec![1, 0x0c, 0xcd, 1, 0, 1, 2, 0, 0, 0, 0, 9, 0x88, 0xb8];
    Pdu { header: Header::new(appid), gocb_ref, ..Pdu::default() }.write(&mut frame);
    frame
}

fn page(latency: Option<Nanos>, activity: &Activity) -> String {
    let mut tally = Tally::default();
    if let Some(latency) = latency {
        tally.class_mut(Class::Goose).latency.record(latency, 1, 4 * MILLISECOND);
    }
    Report::new(&tally, Timing::Engine, 4 * MILLISECOND).html("<a>.pcap", activity)
}

#[test]
fn the_banner_follows_the_budget() {
    let cases = [(None, "unknown"), (Some(0), "good"), (Some(4 * MILLISECOND + 1), "bad")];
    for (latency, mood) in cases {
        let page = page(latency, &Activity::default());
        assert!(page.contains(&format!("id=\"verdict\" class=\"{mood}\"")), "{page}");
        assert_eq!(page.contains("budget 4 ms"), latency.is_some());
        assert!(!page.contains("NaN") && !page.contains("inf"), "{page}");
    }
}

#[test]
fn names_stay_text() {
    let mut activity = Activity::default();
    activity.count(0, &goose(1, b"<script>&\x1b\xe2\x80\xae"), Class::Goose, true);
    let page = page(None, &activity);
    assert!(page.contains(r"&lt;script&gt;&amp;\x1b\xe2\x80\xae, APPID 0x0001"), "{page}");
    assert!(page.contains("&lt;a&gt;.pcap") && !page.contains("<a>"));
}

#[test]
fn control_blocks_with_one_appid_are_told_apart() {
    let mut activity = Activity::default();
    for time in (0..=10).map(|tenths| tenths * SECOND / 10) {
        activity.count(time, &goose(1, b"trip"), Class::Goose, false);
        activity.count_arrival(time, &goose(1, b"trip"), Class::Goose);
        activity.count(time, &goose(1, b"alarm"), Class::Goose, false);
    }
    let found = activity.streams().into_iter().map(|it| (&*it.name, it.count.stopped(), it.rate()));
    let expected = [("alarm, APPID 0x0001", 11, Some(10.0)), ("trip, APPID 0x0001", 0, Some(10.0))];
    assert_eq!(found.collect::<Vec<_>>(), expected);
}

#[test]
fn any_frames_at_any_times_are_all_counted_in_bounded_memory() {
    let (mut random, mut activity) = (fastrand::Rng::with_seed(1), Activity::default());
    let frames = 2 * u64::from(MAX_STREAMS);
    for number in 0..frames {
        let mut frame = goose(number as u16, b"name");
        let at = random.usize(..frame.len());
        frame[at] = random.u8(..);
        frame.truncate(random.usize(..10 * frame.len()));
        let time = if number == frames - 1 { Nanos::MAX } else { random.u64(..=number.pow(4)) };
        activity.count(time, &frame, Class::Goose, number % 4 == 0);
    }
    let (mut by_time, mut by_stream) = (Count::default(), activity.unlisted);
    activity.timeline.slices.iter().flatten().for_each(|count| by_time.add(*count));
    activity.streams().iter().for_each(|stream| by_stream.add(stream.count));
    assert_eq!([by_time, by_stream], [Count { seen: frames, passed: frames / 4 }; 2]);
    assert_eq!(activity.streams().len(), MAX_STREAMS as usize);
    let page = page(None, &activity);
    assert!(page.len() < 100_000 && page.contains("Frames of further streams"));
}
