//! Measures baywall beside its peers and its limits. docs/performance.md describes the method.

mod dnp3;
mod path;
mod plot;
mod rig;
mod rows;
mod table;
mod traffic;
mod tunnels;

use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, fs, panic, thread};

use rows::{ROWS, Row};
use table::Table;

const USAGE: &str = "\
usage: cargo xtask bench [--quick] [--rounds N] [ROW...]

  --quick      one short round, to see that all runs; it leaves out `micro` unless named
  --rounds N   repeat each measurement N times, rather than 3
";

/// One repeat of a row, in which each path is built afresh and measured once.
#[derive(Clone, Copy)]
pub struct Round {
    pub number: usize,
    pub of: usize,
    pub quick: bool,
}

impl Round {
    /// Each round starts with another path, so that none always follows the same one.
    pub fn order<T: Clone>(self, paths: &[T]) -> Vec<T> {
        let mut paths = paths.to_vec();
        let first = self.number % paths.len();
        paths.rotate_left(first);
        paths
    }

    pub fn size<T>(self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    pub fn milliseconds(self, full: u64) -> Duration {
        Duration::from_millis(self.size(full, full / 4))
    }
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    // `cargo test --all-targets` and `cargo bench --workspace` come here too.
    let Some(plot) = env::var_os("BAYWALL_PLOT").filter(|_| !arguments.contains(&"--help".into()))
    else {
        print!("{}", usage());
        return ExitCode::SUCCESS;
    };
    let Some((rows, round)) = parse(&arguments) else {
        eprint!("{}", usage());
        return ExitCode::from(2);
    };

    let start = Instant::now();
    println!("{}", machine(round));
    let (mut tables, mut failed) = (Vec::new(), Vec::new());
    for row in rows {
        println!("\n### `{}`: {}\n", row.name, row.title);
        match panic::catch_unwind(|| measure(row, round)) {
            Ok(table) => {
                print!("{}", table.markdown(&(row.targets)()));
                tables.push(table);
            }
            Err(_) => {
                println!("This row failed.");
                failed.push(row.name);
            }
        }
    }
    fs::write(&plot, plot::svg(&tables)).expect("the plot can be written");
    eprintln!("bench: took {} s; the plot is {}", start.elapsed().as_secs(), plot.display());
    if !failed.is_empty() {
        eprintln!("bench: failed: {}", failed.join(", "));
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn measure(row: &Row, round: Round) -> Table {
    let mut table = Table::default();
    for number in 0..round.of {
        eprintln!("bench: {}, round {} of {}", row.name, number + 1, round.of);
        (row.run)(Round { number, ..round }, &mut table);
    }
    table
}

fn parse(arguments: &[String]) -> Option<(Vec<&'static Row>, Round)> {
    let (mut rows, mut quick, mut rounds) = (Vec::new(), false, None);
    let mut words = arguments.iter();
    while let Some(word) = words.next() {
        match word.as_str() {
            "--quick" => quick = true,
            "--rounds" => rounds = Some(words.next()?.parse().ok().filter(|count| *count > 0)?),
            name => rows.push(ROWS.iter().find(|row| row.name == name)?),
        }
    }
    if rows.is_empty() {
        rows.extend(ROWS.iter().filter(|row| !(quick && row.name == "micro")));
    }
    Some((rows, Round { number: 0, of: rounds.unwrap_or(if quick { 1 } else { 3 }), quick }))
}

fn usage() -> String {
    let rows: String =
        ROWS.iter().map(|row| format!("  {:12} {}\n", row.name, row.title)).collect();
    format!("{USAGE}\nrows:\n{rows}")
}

fn machine(round: Round) -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model = processors.lines().find_map(|line| line.strip_prefix("model name\t: "));
    format!(
        "{}, {} cores, Linux {}; load {} at the start. Rounds: {}{}.",
        model.unwrap_or(env::consts::ARCH),
        thread::available_parallelism().map_or(1, usize::from),
        read("/proc/sys/kernel/osrelease").trim(),
        read("/proc/loadavg").split(' ').next().unwrap_or("unknown"),
        round.of,
        round.size("", ", too short to quote"),
    )
}
