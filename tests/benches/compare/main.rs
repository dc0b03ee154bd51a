//! Measures baywall beside its peers and its limits. docs/performance.md describes the method.

mod dnp3;
mod path;
mod plot;
mod rig;
mod rows;
mod table;
mod traffic;
mod tunnels;

use std::fs::File;
use std::io::Write;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, fs, panic, thread};

use rows::{ROWS, Row};
use table::{Spread, Table};

const USAGE: &str = "\
usage: cargo xtask bench [--quick] [--rounds N] [--halt] [--aws-lc] [ROW...]

  --quick      one short round, to see that all runs; it leaves out `micro` unless named
  --rounds N   repeat each measurement N times, rather than 3
  --halt       let idle cores halt, as they do by default; otherwise they poll
  --aws-lc     build baywall with that feature
";

/// One repeat of a row, in which each path is built afresh and measured once.
#[derive(Clone, Copy)]
pub struct Round {
    pub number: usize,
    pub of: usize,
    pub quick: bool,
    may_halt: bool,
}

impl Round {
    /// Each round starts with another path, so that none always follows the same one.
    pub fn order<T>(self, paths: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut paths = Vec::from_iter(paths);
        let first = self.number % paths.len();
        paths.rotate_left(first);
        paths
    }

    /// Measures each path in turn, several times over, and returns each one's median. The speed of
    /// a shared machine drifts within seconds, and so all paths meet the same drift.
    pub fn interleave<T>(self, paths: &[T], turns: usize, measure: impl Fn(&T) -> f64) -> Vec<f64> {
        let turn = |_| Vec::from_iter(paths.iter().map(&measure));
        let turns = Vec::from_iter((0..self.size(turns, 1)).map(turn));
        let median =
            |at: usize| Spread::of(&Vec::from_iter(turns.iter().map(|turn| turn[at]))).middle;
        (0..paths.len()).map(median).collect()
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
    let awake = if round.may_halt { None } else { keep_awake() };
    println!("{}", machine(round, awake.is_some()));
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
    let (mut table, before) = (Table::default(), stolen());
    for number in 0..round.of {
        eprintln!("bench: {}, round {} of {}", row.name, number + 1, round.of);
        (row.run)(Round { number, ..round }, &mut table);
    }
    table.note(format!(
        "The host took {} ms of this machine's CPU time meanwhile.",
        stolen() - before
    ));
    table
}

/// The milliseconds for which a virtual machine's cores have been kept waiting. See proc_stat(5).
fn stolen() -> u64 {
    let times = fs::read_to_string("/proc/stat").unwrap_or_default();
    10 * times.split_whitespace().nth(8).and_then(|ticks| ticks.parse().ok()).unwrap_or(0)
}

fn parse(arguments: &[String]) -> Option<(Vec<&'static Row>, Round)> {
    let (mut rows, mut quick, mut may_halt, mut rounds) = (Vec::new(), false, false, None);
    let mut words = arguments.iter();
    while let Some(word) = words.next() {
        match word.as_str() {
            "--quick" => quick = true,
            "--halt" => may_halt = true,
            "--rounds" => rounds = Some(words.next()?.parse().ok().filter(|count| *count > 0)?),
            name => rows.push(ROWS.iter().find(|row| row.name == name)?),
        }
    }
    if rows.is_empty() {
        rows.extend(ROWS.iter().filter(|row| !(quick && row.name == "micro")));
    }
    Some((
        rows,
        Round { number: 0, of: rounds.unwrap_or(if quick { 1 } else { 3 }), quick, may_halt },
    ))
}

fn usage() -> String {
    let rows: String =
        ROWS.iter().map(|row| format!("  {:12} {}\n", row.name, row.title)).collect();
    format!("{USAGE}\nrows:\n{rows}")
}

/// Idle cores poll for as long as this file is open, as under cyclictest. A halted core takes long
/// to wake, and a virtual one may have to wait for its host. See the kernel's admin-guide/pm/cpuidle.
fn keep_awake() -> Option<File> {
    let mut limit = File::options().write(true).open("/dev/cpu_dma_latency").ok()?;
    limit.write_all(&0i32.to_ne_bytes()).ok().map(|()| limit)
}

fn machine(round: Round, is_awake: bool) -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model = processors.lines().find_map(|line| line.strip_prefix("model name\t: "));
    format!(
        "{}, {} cores, Linux {}; load {} at the start. Idle cores {}. Rounds: {}{}.",
        model.unwrap_or(env::consts::ARCH),
        thread::available_parallelism().map_or(1, usize::from),
        read("/proc/sys/kernel/osrelease").trim(),
        read("/proc/loadavg").split(' ').next().unwrap_or("unknown"),
        if is_awake { "poll" } else { "halt" },
        round.of,
        round.size("", ", too short to quote"),
    )
}
