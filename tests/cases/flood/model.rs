//! `baywall flood-model`.

use std::fs;
use std::process::Command;

use baywall_tests::{Folder, Run, assert_mentions, baywall};

const PAPER: [(&str, &str); 6] = [
    ("--buffer", "50"),
    ("--per-poll", "50"),
    ("--poll", "10"),
    ("--attack-rate", "20"),
    ("--event-rate", "0.3"),
    ("--polled-events", "3"),
];

/// The paper's parameters, with some changed.
fn model(changes: &[(&str, &str)]) -> Command {
    let mut command = baywall(&["flood-model"]);
    for (flag, value) in PAPER {
        command.args([flag, changes.iter().find(|it| it.0 == flag).map_or(value, |it| it.1)]);
    }
    command
}

/// The expected losses come from a separate simulation of the paper's experiment.
#[test]
fn it_predicts_the_papers_losses_and_none_behind_the_limiter() {
    let cases = [
        ("50", "4", 0.0),
        ("50", "5", 0.12),
        ("50", "20", 0.76),
        ("30", "5", 0.47),
        ("30", "20", 0.86),
        ("50", "50000", 1.0),
    ];
    for (per_poll, rate, expected) in cases {
        let result =
            model(&[("--per-poll", per_poll), ("--attack-rate", rate)]).arg("--json").json();
        let loss = |method: &str, kind: &str| result[method][kind].as_f64().unwrap();
        for method in ["analytic", "simulated"] {
            assert!((loss(method, "unsolicited_loss") - expected).abs() < 0.02, "{result}");
        }
        assert!((loss("analytic", "polled_loss") - loss("simulated", "polled_loss")).abs() < 0.005);
        assert_eq!(
            ["unsolicited_loss", "polled_loss"].map(|kind| loss("protected", kind)),
            [0.0; 2]
        );
        assert!(loss("protected", "delayed") < 0.02, "{result}");
    }
}

#[test]
fn impossible_parameters_are_refused_by_name() {
    let cases = [
        ("--buffer", "0"),
        ("--buffer", "-5"),
        ("--per-poll", "0"),
        ("--per-poll", "51"),
        ("--poll", "0"),
        ("--poll", "inf"),
        ("--attack-rate", "-1"),
        ("--attack-rate", "NaN"),
        ("--event-rate", "-0.1"),
        ("--event-rate", "1e30"),
        ("--polled-events", "2.5"),
        ("--polled-events", "4000000000"),
    ];
    for (flag, value) in cases {
        let refusal = model(&[(flag, value)]).finish().exited(2);
        assert_mentions!(refusal.stderr, flag);
        assert_eq!(refusal.stdout, "");
    }
    assert_mentions!(model(&[]).args(["--plot", "a.png"]).finish().exited(2).stderr, ".svg");
}

#[test]
fn a_sweep_is_listed_and_drawn() {
    let folder = Folder::new();
    let page = folder.path("loss.html");
    // With no unsolicited events the sweep is quick.
    let quick = [
        ("--event-rate", "0"),
        ("--buffer", "2000"),
        ("--per-poll", "2000"),
        ("--attack-rate", "400"),
    ];
    let result = model(&quick).args(["--plot", &page, "--json"]).json();
    let sweep = result["sweep"].as_array().unwrap();
    let losses: Vec<f64> =
        sweep.iter().map(|it| it["analytic"]["polled_loss"].as_f64().unwrap()).collect();
    assert!(losses.len() == 21 && losses.is_sorted() && losses[0] == 0.0, "{losses:?}");
    assert_eq!(sweep[20]["simulated"], result["simulated"]);
    let page = fs::read_to_string(page).unwrap();
    assert_mentions!(page, "<svg", "Protected by baywall", "<tr><td>400<td>0.00%<td>50.0");
}
