//! The main figures as bars, each with the range of its rounds.

use crate::table::{Figure, Spread, Table};

const PANEL: f64 = 520.0;
const LABEL: f64 = 215.0;
const BAR: f64 = 205.0;
const LINE: f64 = 19.0;

pub fn svg(tables: &[Table]) -> String {
    let figures = tables.iter().flat_map(|table| &table.figures).filter(|figure| figure.is_plotted);
    let (mut heights, mut panels) = ([10.0; 2], String::new());
    for figure in figures {
        let column = usize::from(heights[1] < heights[0]);
        let (x, y) = (column as f64 * PANEL, heights[column]);
        panels += &format!("<g transform='translate({x} {y})'>\n{}</g>\n", panel(figure));
        heights[column] += (figure.paths.len() + 2) as f64 * LINE;
    }
    let (width, height) = (2.0 * PANEL, f64::max(heights[0], heights[1]));
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' \
         font-family='sans-serif' font-size='12' fill='#222'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{panels}</svg>\n"
    )
}

fn panel(figure: &Figure) -> String {
    let all = figure.paths.iter().flat_map(|(_, values)| values);
    let scale = BAR / all.copied().fold(f64::MIN_POSITIVE, f64::max);
    let mut out = format!("<text x='10' y='14' font-weight='bold'>{}</text>\n", figure.name);
    for (line, (path, values)) in (1..).zip(&figure.paths) {
        let spread = Spread::of(values);
        let [middle, low, high] = [spread.middle, spread.low, spread.high].map(|x| x * scale);
        let colour = if path.starts_with("baywall") { "#1b6ec2" } else { "#aab2bb" };
        out += &format!(
            "<g transform='translate({LABEL} {})'>\
             <text x='-6' y='14' text-anchor='end'>{path}</text>\
             <rect y='3' width='{middle:.1}' height='14' fill='{colour}'/>\
             <path d='M{low:.1} 10H{high:.1}' stroke='#222'/>\
             <text x='{:.1}' y='14'>{}</text></g>\n",
            f64::from(line) * LINE,
            high + 6.0,
            figure.unit.show(spread.middle),
        );
    }
    out
}
