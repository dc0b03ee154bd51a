//! A row's figures, its targets, and both as Markdown.

/// What a row measured, in the order of the first round.
#[derive(Default)]
pub struct Table {
    pub figures: Vec<Figure>,
    /// Markdown that follows the tables.
    pub notes: Vec<String>,
}

pub struct Figure {
    pub name: String,
    pub unit: Unit,
    /// Each path's name, and its value in each round.
    pub paths: Vec<(String, Vec<f64>)>,
    pub is_plotted: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    PerSecond,
    Microseconds,
    Megabytes,
    Kilobytes,
    Percent,
    /// Added up over the rounds.
    Count,
}

/// The median of some rounds, and their extremes.
#[derive(Clone, Copy)]
pub struct Spread {
    pub middle: f64,
    pub low: f64,
    pub high: f64,
}

/// What one path's figure should be, alone or beside the rivals that make that hardest.
pub struct Target {
    figure: String,
    path: String,
    rivals: Vec<String>,
    is_difference: bool,
    is_ceiling: bool,
    bound: f64,
}

impl Table {
    pub fn add(&mut self, name: &str, unit: Unit, path: impl ToString, value: f64) -> &mut Figure {
        let at = self.figures.iter().position(|figure| figure.name == name).unwrap_or_else(|| {
            self.figures.push(Figure {
                name: name.into(),
                unit,
                paths: Vec::new(),
                is_plotted: false,
            });
            self.figures.len() - 1
        });
        let (figure, path) = (&mut self.figures[at], path.to_string());
        match figure.paths.iter_mut().find(|(name, _)| *name == path) {
            Some((_, values)) => values.push(value),
            None => figure.paths.push((path, vec![value])),
        }
        figure
    }

    pub fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub fn markdown(&self, targets: &[Target]) -> String {
        let mut sections = Vec::new();
        if !self.figures.is_empty() {
            let rows: String = self.figures.iter().map(Figure::markdown).collect();
            sections.push(format!("| Figure | Path | Median | Range |\n|---|---|--:|--:|\n{rows}"));
        }
        if !targets.is_empty() {
            let rows: String = targets.iter().map(|target| target.markdown(self)).collect();
            let head = "| Target | Needs | Measured | Range | Met |\n|---|--:|--:|--:|---|";
            sections.push(format!("{head}\n{rows}"));
        }
        sections.extend(self.notes.iter().map(|note| format!("{note}\n")));
        sections.join("\n")
    }
}

impl Figure {
    pub fn plot(&mut self) {
        self.is_plotted = true;
    }

    fn markdown(&self) -> String {
        let line = |(index, (path, values)): (usize, &(String, Vec<f64>))| {
            let name = if index == 0 { self.name.as_str() } else { "" };
            let spread = self.unit.summarise(values);
            let total = if self.unit == Unit::Count { " in all" } else { "" };
            let middle = self.unit.show(spread.middle);
            format!("| {name} | {path} | {middle}{total} | {} |\n", spread.range())
        };
        self.paths.iter().enumerate().map(line).collect()
    }

    fn values(&self, path: &str) -> &[f64] {
        let found = self.paths.iter().find(|(name, _)| name == path);
        &found.unwrap_or_else(|| panic!("{:?} was not measured for {path}", self.name)).1
    }
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        let suffix = match self {
            Unit::PerSecond => "/s",
            Unit::Microseconds => " µs",
            Unit::Megabytes => " MB",
            Unit::Kilobytes => " KB",
            Unit::Percent => "%",
            Unit::Count => return grouped(value),
        };
        rounded(value) + suffix
    }

    fn summarise(self, values: &[f64]) -> Spread {
        let spread = Spread::of(values);
        if self == Unit::Count { Spread { middle: values.iter().sum(), ..spread } } else { spread }
    }
}

impl Spread {
    pub fn of(values: &[f64]) -> Spread {
        let mut sorted = values.to_vec();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let middle = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Spread { middle, low: sorted[0], high: sorted[last] }
    }

    fn range(self) -> String {
        if self.low == self.high {
            return String::new();
        }
        format!("{} to {}", rounded(self.low), rounded(self.high))
    }
}

impl Target {
    pub fn at_least(figure: &str, path: impl ToString, bound: f64) -> Target {
        let (figure, path) = (figure.to_owned(), path.to_string());
        Target { figure, path, rivals: Vec::new(), is_difference: false, is_ceiling: false, bound }
    }

    pub fn at_most(figure: &str, path: impl ToString, bound: f64) -> Target {
        Target { is_ceiling: true, ..Target::at_least(figure, path, bound) }
    }

    /// Makes the bound a ratio.
    pub fn times(self, rivals: &[impl ToString]) -> Target {
        Target { rivals: rivals.iter().map(ToString::to_string).collect(), ..self }
    }

    /// Makes the bound a difference.
    pub fn more_than(self, rival: impl ToString) -> Target {
        Target { is_difference: true, ..self.times(&[rival]) }
    }

    fn markdown(&self, table: &Table) -> String {
        let figure = table.figures.iter().find(|figure| figure.name == self.figure);
        let figure = figure.unwrap_or_else(|| panic!("{:?} was not measured", self.figure));
        let own = figure.values(&self.path);
        let (spread, against) = match self.hardest_rival(figure) {
            None => (figure.unit.summarise(own), String::new()),
            Some(rival) => {
                // Round by round, so that a slow spell of the machine touches both sides.
                let theirs = figure.values(rival).iter().cycle();
                let compare = |(own, theirs): (&f64, &f64)| match self.is_difference {
                    true => own - theirs,
                    false => own / theirs,
                };
                let each: Vec<f64> = own.iter().zip(theirs).map(compare).collect();
                (Spread::of(&each), format!(" against {rival}"))
            }
        };
        let show = |value| match self.rivals.is_empty() || self.is_difference {
            true => figure.unit.show(value),
            false => rounded(value) + "×",
        };
        let (sign, is_met) = match self.is_ceiling {
            true => ("≤", spread.middle <= self.bound),
            false => ("≥", spread.middle >= self.bound),
        };
        format!(
            "| {}: {}{against} | {sign} {} | {} | {} | {} |\n",
            self.figure,
            self.path,
            show(self.bound),
            show(spread.middle),
            spread.range(),
            if is_met && spread.middle.is_finite() { "yes" } else { "**no**" },
        )
    }

    fn hardest_rival(&self, figure: &Figure) -> Option<&String> {
        let sign = if self.is_ceiling { -1.0 } else { 1.0 };
        let strength = |rival| sign * Spread::of(figure.values(rival)).middle;
        self.rivals.iter().max_by(|one, other| strength(one).total_cmp(&strength(other)))
    }
}

/// Three significant digits, and no trailing zeros.
fn rounded(value: f64) -> String {
    if value == 0.0 || !value.is_finite() {
        return value.to_string();
    }
    let digits = value.abs().log10().floor() as i32 + 1;
    if digits >= 3 {
        let step = 10f64.powi(digits - 3);
        return grouped((value / step).round() * step);
    }
    let text = format!("{value:.*}", (3 - digits) as usize);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn grouped(value: f64) -> String {
    let mut digits = format!("{:.0}", value.abs());
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    if value < 0.0 { format!("-{digits}") } else { digits }
}
