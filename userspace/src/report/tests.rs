//! The report as JSON and as text.

use baywall_common::{MILLISECOND, Reason};
use serde_json::json;

use super::*;

const BUDGET: Nanos = 4 * MILLISECOND;

#[test]
fn json_has_the_published_shape() {
    let json = serde_json::to_value(sample()).unwrap();
    let keys: Vec<_> = json.as_object().unwrap().keys().collect();
    let expected =
        ["alerts", "budget_us", "classes", "denied", "dnp3", "frames", "timing", "warnings"];
    assert_eq!(keys, expected);
    assert_eq!(json["frames"], 1_235_568);
    assert_eq!(json["timing"], "engine");
    assert_eq!(json["budget_us"], 4000.0);
    assert_eq!(json["denied"], json!({"goose.unknown_stream": 1, "link.replay": 20}));
    assert_eq!(json["dnp3"], json!({"fragments": {"3": 2, "129": 198}}));
    assert_eq!(
        json["classes"]["goose"],
        json!({"frames": 1001, "allowed": 1000, "denied": 1, "timed": 1000, "over_budget": 0,
               "latency_us": {"p50": 0.1, "p99": 0.15, "p999": 0.2, "max": 80.2}})
    );
}

#[test]
fn an_idle_class_is_there_with_zeros() {
    let report = Report::new(&Tally::default(), Timing::Appliance, BUDGET);
    let json = serde_json::to_value(&report).unwrap();
    for name in ["goose", "sv", "mms", "dnp3", "ptp", "arp", "other"] {
        let zeros = json!({"p50": 0.0, "p99": 0.0, "p999": 0.0, "max": 0.0});
        assert_eq!(json["classes"][name]["latency_us"], zeros, "{name}");
    }
    assert_eq!(json["denied"], json!({}));
    assert_eq!(json["timing"], "xdp_to_transmit");
    assert!(report.text().starts_with("No frame was timed against the 4 ms budget.\n"));
}

#[test]
fn it_survives_being_flattened_into_another_document() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Status {
        name: String,
        #[serde(flatten)]
        report: Report,
    }
    for report in [sample(), Report { ready: Some(false), ..sample() }, lossy_bench()] {
        let status = Status { name: "bay1".to_owned(), report };
        let json = serde_json::to_string(&status).unwrap();
        assert_eq!(serde_json::from_str::<Status>(&json).unwrap(), status);
    }
}

#[test]
fn text_gives_the_verdict_then_the_detail() {
    let expected = "\
Within the 4 ms budget: 1,000 frames timed, slowest 80.2 µs.
Timed: the engine alone, with no ports, rings or wire.

class     frames    allowed  denied  p50 µs  p99 µs  p99.9 µs  max µs  over budget
goose      1,001      1,000       1    0.10    0.15      0.20    80.2            0
arp    1,234,567  1,234,567       0       -       -         -       -            -

Denied
  link.replay           20
  goose.unknown_stream   1  no [[goose]] rule has this destination and appid

Alerts
  sv.length  3

DNP3 fragments
  function 3      2
  function 129  198
";
    assert_eq!(sample().text(), expected);
}

#[test]
fn one_late_frame_breaks_the_budget() {
    let mut tally = tally();
    tally.class_mut(Class::Sv).latency.record(BUDGET, 1, BUDGET);
    tally.class_mut(Class::Sv).latency.record(BUDGET + 1000, 1, BUDGET);
    let text = Report::new(&tally, Timing::Appliance, BUDGET).text();
    assert!(text.starts_with("OVER the 4 ms budget: 1 of 1,002 frames timed, slowest 4.001 ms."));
}

#[test]
fn loss_comes_before_a_good_latency() {
    let report = lossy_bench();
    assert!(report.text().starts_with("LOST 2 of 1,002 frames. Within"), "{}", report.text());
    let json = serde_json::to_value(&report).unwrap();
    assert_eq!((&json["lost"], &json["classes"]["goose"]["lost"]), (&json!(2), &json!(2)));
    assert_eq!(json["timing"], "end_to_end");
}

#[test]
fn a_warning_cannot_drive_the_terminal() {
    let report = Report { warnings: vec!["caf\u{e9}\x1b[2J\nWithin".to_owned()], ..sample() };
    assert!(report.text().ends_with("\nWarning: caf\u{e9}\\u{1b}[2J\\nWithin\n"));
}

#[test]
fn a_warning_cannot_reorder_or_hide_text() {
    let report = Report { warnings: vec!["a\u{202e}b\u{2028}c\u{200b}".to_owned()], ..sample() };
    assert!(report.text().ends_with("\nWarning: a\\u{202e}b\\u{2028}c\\u{200b}\n"));
}

fn tally() -> Tally {
    let mut tally = Tally::default();
    let goose = tally.class_mut(Class::Goose);
    (goose.allowed, goose.denied) = (1000, 1);
    for (latency, count) in [(100, 900), (150, 95), (200, 4), (80_200, 1)] {
        goose.latency.record(latency, count, BUDGET);
    }
    tally.class_mut(Class::Arp).allowed = 1_234_567;
    tally.count_denied(Reason::GooseUnknownStream, 1);
    tally.denied.insert("link.replay", 20);
    tally.alerts.insert("sv.length", 3);
    tally.fragments.extend([(3, 2), (129, 198)]);
    tally
}

fn sample() -> Report {
    Report::new(&tally(), Timing::Engine, BUDGET)
}

fn lossy_bench() -> Report {
    let mut report = Report::new(&tally(), Timing::EndToEnd, BUDGET);
    report.class_mut(Class::Goose).lost = Some(2);
    report.bench = Some(Throughput { sent: 1002, received: 1000, lost: 2, ..Default::default() });
    report
}
