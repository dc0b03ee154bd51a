//! `baywall flood-model`.

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use serde::Serialize;

use super::{Failure, Outcome};
use crate::flood::model::plot::{self, percent};
use crate::flood::model::{Parameters, Prediction};

/// Predict how many real events an aggregator loses while one relay floods it
#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    #[command(flatten)]
    parameters: Parameters,
    /// Also predict at 20 even steps from no attack up to --attack-rate
    #[arg(long)]
    sweep: bool,
    /// Draw that sweep, in a file whose name ends in .svg or .html
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Output {
    #[serde(flatten)]
    prediction: Prediction,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    sweep: Vec<Prediction>,
}

type Draw = fn(&Parameters, &[Prediction]) -> String;

pub fn run(Args { parameters, sweep, plot, json }: Args) -> Outcome {
    let plot = plot.map(with_format).transpose().map_err(Failure::input)?;
    let output = Output {
        prediction: parameters.predict().map_err(Failure::input)?,
        sweep: match sweep || plot.is_some() {
            true => parameters.sweep().map_err(Failure::input)?,
            false => Vec::new(),
        },
    };
    if let Some((path, draw)) = plot {
        std::fs::write(&path, draw(&parameters, &output.sweep))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text =
        if json { serde_json::to_string_pretty(&output)? } else { text(&parameters, &output) };
    super::print(&(text + "\n"))
}

fn with_format(path: PathBuf) -> anyhow::Result<(PathBuf, Draw)> {
    match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("svg") => Ok((path, plot::svg)),
        Some("html" | "htm") => Ok((path, plot::html)),
        _ => Err(anyhow!("--plot {}: the name must end in .svg or .html", path.display())),
    }
}

fn text(parameters: &Parameters, Output { prediction, sweep }: &Output) -> String {
    let mut text = format!(
        "{}\n\nReal events lost:\n{:>10}{:>22}{:>22}{:>22}\n{:>10}{}\n",
        plot::caption(parameters),
        "attack",
        "analytic",
        "simulated",
        "protected",
        "events/s",
        "  unsolicited   polled".repeat(3),
    );
    for row in if sweep.is_empty() { std::slice::from_ref(prediction) } else { sweep } {
        text += &format!("{:>10}", plot::rate(row.attack_rate));
        for loss in plot::losses(row) {
            text +=
                &format!("{:>13}{:>9}", percent(loss.unsolicited_loss), percent(loss.polled_loss));
        }
        text += "\n";
    }
    let protected = prediction.protected;
    text + &format!(
        "\nProtected, at {} events/s: {} of the real events wait, for at most {:.1} s.",
        plot::rate(prediction.attack_rate),
        percent(protected.delayed),
        protected.max_delay_s
    )
}
