//! A sweep as a picture: loss against attack rate, for each kind of event.

use super::{Loss, Parameters, Prediction};

const WIDTH: f64 = 340.0;
const HEIGHT: f64 = 240.0;
/// Each series with its colour and dashes, which also tell them apart in grey.
const SERIES: [(&str, &str, &str); 3] = [
    ("Markov chain", "#8ecbee", "none"),
    ("Simulated", "#b33c00", "3 5"),
    ("Protected by baywall", "#009e73", "10 3"),
];

pub fn svg(parameters: &Parameters, sweep: &[Prediction]) -> String {
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 860 400\" role=\"img\" \
         font-family=\"sans-serif\" font-size=\"12\">\n\
         <title>Real events lost to a flood</title>\n\
         <rect width=\"860\" height=\"400\" fill=\"white\"/>\n{}",
        text(430.0, 22.0, "middle", &caption(parameters))
    );
    let most = parameters.attack_rate;
    svg += &panel(60.0, "Unsolicited events lost", most, sweep, |loss| loss.unsolicited_loss);
    svg += &panel(480.0, "Polled events lost", most, sweep, |loss| loss.polled_loss);
    for (x, (name, colour, dashes)) in [190.0, 360.0, 510.0].into_iter().zip(SERIES) {
        svg += &line(&format!("{x},376 {},376", x + 36.0), colour, dashes);
        svg += &text(x + 42.0, 380.0, "start", name);
    }
    svg + "</svg>\n"
}

/// A page that needs no other file: the picture, and its figures.
pub fn html(parameters: &Parameters, sweep: &[Prediction]) -> String {
    let mut rows = String::new();
    for prediction in sweep {
        rows += &format!("<tr><td>{}", rate(prediction.attack_rate));
        for loss in losses(prediction) {
            let [unsolicited, polled] = [loss.unsolicited_loss, loss.polled_loss].map(percent);
            rows += &format!("<td>{unsolicited}<td>{polled}");
        }
        rows += "\n";
    }
    let names = SERIES.map(|(name, ..)| format!("<th colspan=\"2\">{name}")).concat();
    let kinds = "<th>Unsolicited<th>Polled".repeat(SERIES.len());
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>Real events lost to a flood</title>\n\
         <style>body {{ font-family: sans-serif; max-width: 56rem; margin: 2rem auto }}\n\
         table {{ margin: auto; border-collapse: collapse }}\n\
         th, td {{ padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd }}</style>\n\
         <h1>Real events lost to a flood</h1>\n{}\
         <table>\n<tr><th rowspan=\"2\">Attack, events/s{names}\n<tr>{kinds}\n{rows}</table>\n</html>\n",
        svg(parameters, sweep)
    )
}

/// The analytic, simulated and protected loss.
pub fn losses(prediction: &Prediction) -> [Loss; 3] {
    [prediction.analytic, prediction.simulated, prediction.protected.loss]
}

pub fn caption(parameters: &Parameters) -> String {
    let Parameters { buffer, per_poll, poll, event_rate, polled_events, .. } = parameters;
    format!(
        "Buffer of {buffer}, {per_poll} taken every {poll} s; healthy relay: {event_rate} \
         unsolicited events/s and {polled_events} a poll"
    )
}

pub fn percent(fraction: f64) -> String {
    format!("{:.2}%", fraction * 100.0)
}

/// Without the digits that only rounding put there.
pub fn rate(rate: f64) -> String {
    ((rate * 1e6).round() / 1e6).to_string()
}

fn panel(left: f64, title: &str, most: f64, sweep: &[Prediction], pick: fn(Loss) -> f64) -> String {
    let mut svg = format!("<g transform=\"translate({left} 66)\">\n");
    svg += &text(WIDTH / 2.0, -12.0, "middle", title);
    svg += &text(WIDTH / 2.0, HEIGHT + 38.0, "middle", "Attack rate, events a second");
    for step in 0..=4 {
        let part = f64::from(step) / 4.0;
        let (x, y) = (WIDTH * part, HEIGHT * (1.0 - part));
        svg += &format!("<path d=\"M0 {y}H{WIDTH}M{x} 0V{HEIGHT}\" stroke=\"#ddd\"/>\n");
        svg += &text(-8.0, y + 4.0, "end", &format!("{}%", step * 25));
        svg += &text(x, HEIGHT + 18.0, "middle", &rate(most * part));
    }
    for (series, (_, colour, dashes)) in SERIES.into_iter().enumerate() {
        let point = |prediction: &Prediction| {
            let y = HEIGHT * (1.0 - pick(losses(prediction)[series]));
            format!("{:.1},{y:.1}", WIDTH * prediction.attack_rate / most)
        };
        svg += &line(&sweep.iter().map(point).collect::<Vec<_>>().join(" "), colour, dashes);
    }
    svg + "</g>\n"
}

fn line(points: &str, colour: &str, dashes: &str) -> String {
    format!(
        "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"2.5\" \
         stroke-dasharray=\"{dashes}\"/>\n"
    )
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x=\"{x}\" y=\"{y}\" text-anchor=\"{anchor}\">{words}</text>\n")
}
